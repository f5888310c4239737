"""Vacancy kinetics: the migration model, kinetic Monte Carlo and heat treatments."""
