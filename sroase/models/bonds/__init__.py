"""The compiled Metropolis sampler for pair energies and for biases on alpha."""
