"""The linear mixed model with two variances (Lavine and Hodges).

    y = Xβ + Zu + ε,    Cov(u) = σs² Σs,    Cov(ε) = σe² Σe

The matrices Σs and Σe are known. X has rank p, and Z has q columns. The modules call
σs² the *random variance*, e = σe² the *residual variance*, and ρ = σs² / σe² the
*ratio*. The *criterion* f is the likelihood or the restricted likelihood, times any
prior. A *held* residual variance is one that the user has fixed.

`rotation` makes the rows independent, `criterion` evaluates f on them, and
`branch_and_bound` finds its global maximum with a bound on the error, the *gap*.
"""
