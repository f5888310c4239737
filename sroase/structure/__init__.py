"""Structure input validation, compositions, sublattices and site selection."""
