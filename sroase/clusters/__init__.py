"""Cluster tables, orbits and correlation functions."""
