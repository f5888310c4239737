"""Closed-loop design for target properties, by active learning."""
