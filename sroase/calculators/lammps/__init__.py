"""In-process LAMMPS calculators, and parsers for their potential files."""
