"""Algorithms on prepared arrays; they know nothing of intercepts, frames or warnings."""
