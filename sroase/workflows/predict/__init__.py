"""Prediction of the equilibrium short-range order from a potential and a temperature."""
