"""Inverse design by atom swaps: atomistic reverse Monte Carlo."""
