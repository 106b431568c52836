"""Standard errors, tests and intervals for least squares, ridge and a Gaussian prior."""
