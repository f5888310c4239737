"""Fitting of interactions to existing calculations, such as DFT."""
