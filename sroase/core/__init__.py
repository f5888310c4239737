"""Infrastructure shared by all layers: errors, files, tables, statistics and the run loop."""
