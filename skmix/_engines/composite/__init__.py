"""Models in which a row's density depends on several linear predictors.

Extra zeros, a dispersion formula, many classes, a curve and effects that are not normal
are all such models. Each random effect belongs to one of the row's inputs, as
`skmix._model.composite` lists them. With W the Hessian of a row's log density in the r
inputs that have effects, ZᵀWZ keeps its pattern. So this engine adds only the density,
and borrows the quadrature for one factor and the elimination for several.
"""
