"""Inverse design by gradient descent on continuous site occupancies."""
