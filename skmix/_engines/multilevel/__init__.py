"""Models with any number of nested or crossed factors, by block elimination.

The symbols are those of `skmix._engines`, and these:

    q    the number of random effects, over all levels of all grouping factors
    c    the number of vectors in an array of shape (c, q)
    û    the joint mode of the random effects
    V    the marginal covariance ZΣZᵀ + W⁻¹ of the (working) response
    M    the matrix ΛᵀZᵀWZΛ + I, which `elimination` factorises

A *level* is one group of a grouping factor, except in `nested`. `layout` defines the
*chain* and the *remainder*.
"""
