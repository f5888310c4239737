"""Finite-temperature interactions from the work of alchemical transmutations in a vibrating crystal."""
