"""Least squares, ridge and derived directions, from one factorisation."""
