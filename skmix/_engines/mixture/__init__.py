"""Random intercepts of unknown distribution, by the algorithms of Wang.

The rows fall into k groups. Each group has an intercept θ, drawn from a discrete mixing
distribution G that is estimated along with the slopes. The modules share this notation:

    G: m support points θⱼ, with weights πⱼ that sum to 1.
    b: the p slopes, then any dispersion parameter; q entries in all.
    Lᵢ(θ): the log density of group i's rows, given the intercept θ.
    cᵢ: the frequency weight of group i. K is the sum of these weights.
    ℓ(G, b): the log-likelihood. The *profile* is its maximum over G at a given b.
    Sᵢ(θ): exp Lᵢ(θ) divided by group i's marginal density under G.

A *unit* is the scale of the linear predictor, ``Response.unit``. A group's *mode* is
the θ that maximises its L, and its *width* is the standard error of that mode.

A group is *separated* if its probability tends to 1 as θ goes to +inf or to -inf, as
when all its binary responses are equal. Its L has no maximum. Its *shoulder*, the place
where L levels off, then serves as its mode.
"""
