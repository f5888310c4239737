"""Structural relaxation and molecular dynamics on an interatomic potential."""
