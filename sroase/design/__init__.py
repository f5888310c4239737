"""Inverse design of structures with a target short-range order or property."""
