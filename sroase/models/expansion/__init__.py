"""Cluster expansions beyond pairs: site terms, triplets and quadruplets."""
