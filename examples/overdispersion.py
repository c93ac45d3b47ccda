"""
Overdispersion by a mixture
===========================

Wang's first example: twenty proportions that vary far more than binomial ones. Each
row gets its own intercept, from a distribution that is left entirely free.
"""

import warnings

import matplotlib.pyplot as plt

from skmix import SemiparametricMixtureRegressor, plotting
from skmix.datasets import load_overdispersed

X, y = load_overdispersed(return_X_y=True, as_frame=True)
model = SemiparametricMixtureRegressor(
    family="binomial", trials_column="trials", row_effects=True
)
with warnings.catch_warnings(action="ignore"):  # the summary repeats the warning
    print(model.fit(X, y).summary())
print(model.conf_int())

# %%
# The gradient function touches 0 at the support and nowhere exceeds it, which proves
# that no other distribution does better at this slope. The slope's profile has several
# maxima, and its interval runs past the second.
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plotting.plot_mixing_distribution(model, ax=left)
plotting.plot_profile(model, "x", ax=right)
plt.show()
