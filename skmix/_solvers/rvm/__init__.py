"""The robust Venzon-Moolgavkar search for an interval's end (Fischer and Lewis).

An end of a profile-likelihood interval is the furthest value of a parameter at which
the log-likelihood ℓ can still reach a threshold ℓ*. The modules share these terms:

The *cost* is -ℓ. The *margin* of a point is ℓ - ℓ*, and a point is *admissible* if its
margin is not negative. The *ridge* is the path on which the nuisance parameters are at
their best. A *model* is a quadratic approximation to the cost. A parameter's *scale* is
about its standard error with the others held fixed. The *box* is the parameters'
bounds.
"""
