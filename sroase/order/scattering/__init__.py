"""Kinematic diffuse scattering from chemical order and atomic displacements."""
