"""Inverse design of cells whose composition and order vary by region."""
