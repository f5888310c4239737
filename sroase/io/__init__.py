"""Readers and writers for structure files."""
