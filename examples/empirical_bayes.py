"""
Empirical Bayes
===============

A thousand experiments each give a noisy estimate. Most of the true effects are 0, and
one in five is 4. Empirical Bayes learns that distribution from the estimates
themselves, and uses it to improve each one. A mixture learns it without assuming any
shape, where an ordinary mixed model takes it to be normal.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skmix import SemiparametricMixtureRegressor, TwoVarianceLMM

rng = np.random.default_rng(0)
truth, variances = 4.0 * (rng.random(1000) < 0.2), rng.uniform(0.5, 1.5, 1000)
estimates = rng.normal(truth, np.sqrt(variances))
X = pd.DataFrame({"experiment": np.arange(1000), "variance": variances})

free = SemiparametricMixtureRegressor(
    group_column="experiment", variance_column="variance"
).fit(X, estimates)
normal = TwoVarianceLMM(group_column="experiment", residual_variance=1.0)
normal.fit(X[["experiment"]], estimates, residual_covariance=variances)

improved = {
    "as measured": estimates,
    "normal effects": normal.predict(X[["experiment"]]),
    "any distribution": free.predict(X),
}
for name, values in improved.items():
    print(f"{name:17} mean squared error {np.mean((values - truth) ** 2):.2f}")

# %%
# The mixture puts its weight near 0 and 4, and pulls each estimate towards the nearer.
# Normal effects can only pull every estimate towards the overall mean.
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.hist(estimates, bins=40, density=True, color="0.8", label="estimates (density)")
left.vlines(free.support_, 0, free.weights_, "C2", lw=3, label="fitted probabilities")
left.set_xlabel("effect")
left.legend(frameon=False)
for name, values in improved.items():
    right.plot(estimates, values, ".", markersize=3, label=name)
right.set(xlabel="measured estimate", ylabel="improved estimate")
right.legend(frameon=False, markerscale=3)
plt.show()
