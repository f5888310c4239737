"""Materials properties: elastic constants, phonons, planar faults, point defects and yield strength."""
