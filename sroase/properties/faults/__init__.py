"""Planar fault energies: slip planes, faulted cells, and statistics over the planes."""
