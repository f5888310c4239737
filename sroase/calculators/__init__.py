"""Calculators for interatomic potentials: the catalogue, LAMMPS and machine-learned models."""
