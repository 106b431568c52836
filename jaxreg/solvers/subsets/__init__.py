"""Searches among subsets of the columns."""
