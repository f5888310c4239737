"""Chemical order: Warren-Cowley parameters, targets, profiles, concentration waves and diffuse scattering."""
