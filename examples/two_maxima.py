"""
Two maxima, and a local optimizer that misses the higher
========================================================

Large groups that agree suggest a small variance between groups; a few single rows
that stand far out suggest a large one. The restricted likelihood has a maximum for
each story.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import minimize

from skmix import TwoVarianceLMM

rng = np.random.default_rng(0)
groups = np.repeat(np.arange(22), [30] * 20 + [1] * 2)
y = rng.normal(size=len(groups)) + 0.1 * rng.normal(size=22)[groups]
y[-2:] = -7, 7

with warnings.catch_warnings(record=True) as caught:
    model = TwoVarianceLMM(group_column=0).fit(groups[:, None], y)
print(caught[0].message)
columns = ["residual variance", "random variance", "log-likelihood"]
print(pd.DataFrame(model.local_maxima_, columns=columns).round(3))


# %%
# A local search from the usual moment estimates climbs the nearer hill.
def cost(log_variances):
    """Return minus the restricted log-likelihood, less a constant."""
    residual, random = np.exp(log_variances)
    covariance = residual * np.eye(len(y)) + random * (groups[:, None] == groups)
    weights, solved = np.linalg.solve(covariance, np.c_[np.ones(len(y)), y]).T
    squares = y @ solved - (weights @ y) ** 2 / weights.sum()
    return (np.linalg.slogdet(covariance)[1] + np.log(weights.sum()) + squares) / 2


sizes = np.bincount(groups)
means = np.bincount(groups, y) / sizes
start = [np.var(y - means[groups]), np.cov(means, fweights=sizes)]
local = np.exp(minimize(cost, np.log(start)).x)
print("local optimizer:", local.round(3))

model.likelihood_surface(tol=0.3).plot()
plt.show()
