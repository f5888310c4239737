"""Monte Carlo samplers, with their cooling schedule, averages and restart files."""
