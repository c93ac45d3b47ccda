"""
Counts
======

Seizure counts vary more than a Poisson model allows, even within a patient. The
negative binomial family has a parameter for that extra variation.
"""

import matplotlib.pyplot as plt

from skmix import MixedEffectsRegressor, likelihood_ratio_test, plotting
from skmix.datasets import load_epilepsy

trial = load_epilepsy(as_frame=True).frame
formula = "seizures ~ lbase * progabide + lage + v4 + (1 | subject)"
poisson, wider = (
    MixedEffectsRegressor(formula, family=family).fit(trial)
    for family in ("poisson", "negative_binomial")
)
print(likelihood_ratio_test(poisson, wider))

# %%
# The Poisson model's residuals, above, spread too widely. The others follow the line.
_, axes = plt.subplots(2, 2, figsize=(9, 7), sharey=True, layout="constrained")
for row, model in zip(axes, (poisson, wider), strict=True):
    plotting.plot_residuals(model, trial, ax=row)
    row[0].set_title(model.family.replace("_", " ").capitalize(), loc="left")
plt.show()

# %%
plotting.plot_intervals(wider.conf_int())
plt.show()
