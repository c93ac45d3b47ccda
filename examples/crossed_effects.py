"""
Crossed effects
===============

Six samples of penicillin were each tried on all of 24 plates. Every sample meets every
plate, so the two factors are :term:`crossed`, as users and items are in ratings. How
much of the variation comes from each?
"""

import matplotlib.pyplot as plt
import pandas as pd

from skmix import MixedEffectsRegressor, plotting
from skmix.datasets import load_penicillin

assay = load_penicillin(as_frame=True).frame
model = MixedEffectsRegressor("diameter ~ 1 + (1 | plate) + (1 | sample)").fit(assay)
model.variance_table().round(2)

# %%
# The samples differ most, but six of them say little about their variance. Its profile
# interval reaches much further up than down.
print(model.conf_int())

# %%
_, axes = plt.subplots(1, 2, figsize=(9, 5), sharex=True, layout="constrained")
for ax, factor in zip(axes, ["plate", "sample"], strict=True):
    plotting.plot_random_effects(model, factor=factor, ax=ax)
plt.show()

# %%
# Each factor is known or new on its own. A known sample on a new plate keeps the
# sample's effect, and only the plate's is uncertain.
rows = pd.DataFrame({"plate": ["a", "new", "new"], "sample": ["A", "A", "new"]})
ends = model.predict_interval(rows, kind="observation")
rows.assign(predicted=model.predict(rows), lower=ends[:, 0], upper=ends[:, 1]).round(1)
