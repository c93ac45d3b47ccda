"""One fitting engine for each kind of model, and the code that they share.

The packages for normal effects use these symbols:

    X, β    the fixed-effects design and its p coefficients
    Z, u    the random-effects design and the random effects; z is a row of Z
    η       the linear predictor, offset + Xβ + Zu
    Σ, Λ    the (d, d) covariance of a group's effects, and its root: Σ = ΛΛᵀ
    b       the spherical (standard normal) effects, for which u = Λb
    φ, s    the dispersion, and the coordinates of all the family's parameters
    f       a row's log density as a function of η, with derivatives f', f'', f'''
    W       the diagonal matrix of the rows' working weights, -f''
    P       the ridge penalty's matrix: βᵀPβ / 2 is taken off the log-likelihood
    ℓ       the marginal log-likelihood; the information is minus its Hessian

Before a sum's terms, as in Σ f, the letter Σ is the summation sign. In code,
``cholesky`` is Λ, and ``in_x`` is a derivative with respect to x.

The *user's* parameters refer to the columns as given. The *solver's* refer to centred
and whitened columns (see `scaling`), and are all of order 1. The solver's vector holds
the coefficients, the free entries of Λ, and s.
"""
