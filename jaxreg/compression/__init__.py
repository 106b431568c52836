"""Reduces tall data to a few weighted rows."""
