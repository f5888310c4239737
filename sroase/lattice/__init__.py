"""Neighbor shells, lattice identification and supercells."""
