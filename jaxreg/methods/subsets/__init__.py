"""Least squares on chosen columns (ESL 3.3)."""
