"""High-level workflows: annealing, prediction, transitions, labeling, closed-loop design and surveys."""
