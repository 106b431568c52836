"""Least squares, ridge and derived directions (ESL 3.2, 3.4.1, 3.5, 3.7)."""
