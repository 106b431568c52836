"""Penalised least squares by coordinate or proximal descent, finished by Newton's method."""
