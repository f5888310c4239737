"""Fast, differentiable surrogate models of structure properties."""
