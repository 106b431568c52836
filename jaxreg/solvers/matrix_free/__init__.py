"""Solvers that only multiply by X, for a sparse matrix or a very large `Design`."""
