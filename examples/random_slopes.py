"""
Random slopes
=============

Reaction times lengthen with each day of short sleep, faster for some subjects than
for others.
"""

import matplotlib.pyplot as plt

from skmix import AGHQMixedRegressor, likelihood_ratio_test, plotting
from skmix.datasets import load_sleepstudy

X, y = load_sleepstudy(return_X_y=True, as_frame=True)
options = {"family": "gaussian", "group_column": "subject"}
model = AGHQMixedRegressor(random_slopes=["days"], **options).fit(X, y)
print(model.summary())
print(likelihood_ratio_test(AGHQMixedRegressor(**options).fit(X, y), model))

# %%
# The profile of a variance is far from Wald's parabola.
_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
plotting.plot_random_effects(model, effect=1, ax=left)
plotting.plot_profile(model, "var(days)", n_points=6, ax=right)
left.set_title("Each subject's slope, less the mean slope")
right.set_title("The variance of the slopes")
plt.show()

# %%
# A seen subject is predicted far more closely than a new one.
rows = X.iloc[[9, 9]].assign(subject=[308, -1])
print(model.predict_interval(rows, kind="observation").round())
