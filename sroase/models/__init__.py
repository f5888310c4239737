"""Energy models, which give the energy change of a change of species."""
