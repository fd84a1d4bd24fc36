"""Many trades on one market: in chunks of a few shapes, on any devices or workers."""
