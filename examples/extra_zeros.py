"""
Extra zeros
===========

Many visits to a stream find no salamander. Below a mine there may be fewer of them, or
none at all. A second predictor, for the chance of an extra zero, tells the two apart.
"""

import matplotlib.pyplot as plt

from skmix import MixedEffectsRegressor, plotting
from skmix.datasets import load_salamanders

streams = load_salamanders(as_frame=True).frame
formula = "count ~ species + mined + (1 | site)"
for family in ("poisson", "negative_binomial"):
    model = MixedEffectsRegressor(formula, family=family, zero_inflation="~ mined")
    print(f"{family}: AIC {model.fit(streams).aic_:.0f}")
print(model.coef_table(predictor="zero").iloc[:, :2])

# %%
# The counts vary more than extra zeros alone explain, so the negative binomial is kept.
# The overall mean includes the extra zeros. Without a mine their chance is uncertain.
_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
plotting.plot_means(model, "species", by="mined", ax=left)
plotting.plot_means(model, "mined", predictor="zero", ax=right)
plt.show()

# %%
plotting.plot_residuals(model, streams)
plt.show()
