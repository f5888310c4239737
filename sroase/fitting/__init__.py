"""Fitting of lattice models to energies or to Warren-Cowley parameters."""
