"""Energy models of the deviation from a target, on which the designers anneal."""
