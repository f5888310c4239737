"""Matplotlib figures of results, and the ``ase gui`` viewer."""
