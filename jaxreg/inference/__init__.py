"""Tests and intervals: for least squares, ridge, a Gaussian prior, and after selection."""
