"""A book in many scenarios: stress tests, and historical value at risk."""
