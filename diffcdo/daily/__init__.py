"""From one day to the next: why a value moved, and fits through time."""
