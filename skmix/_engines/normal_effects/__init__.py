"""The search over the random effects' covariance, shared by several engines.

The symbols are defined in `skmix._engines`. The valid covariances form a cone, and its
*faces* are the sets of singular Σ, where a variance is 0 or effects are perfectly
correlated. A *pivot* is a diagonal entry of the triangular Λ.
"""
