"""Compiled energy models of interatomic potentials. The cost of a swap is independent of the cell size."""
