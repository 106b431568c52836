"""The exact piecewise-linear paths of the lasso, least angle regression and FS₀.

`pivots` follows a path for a few knots. `whole` repeats that on the whole Gram matrix, and `wide`
on a `working_set` of columns.
"""
