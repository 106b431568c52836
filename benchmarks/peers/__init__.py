"""Peers that run outside this environment."""
