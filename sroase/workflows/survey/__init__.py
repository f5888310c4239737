"""High-throughput comparison of ordered and random cells for several alloys."""
