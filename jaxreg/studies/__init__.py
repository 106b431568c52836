"""Simulation studies: data generators, running summaries, and two figures of the textbook."""
