"""Mixed models with one grouping factor, by adaptive Gauss-Hermite quadrature.

The method is Stringer's; doc/quadrature.md gives the reference. The symbols are those
of `skmix._engines`, `modes` and `nodes`. In shapes, a block has g groups of n rows,
with d random effects, p coefficients and q nodes.

The letter z has two uses: a row of the random-effects design, as in zᵀΛb, and a node of
the standard rule, as in the basis [1, z].
"""
