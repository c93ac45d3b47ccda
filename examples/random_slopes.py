"""
Random slopes
=============

Reaction times lengthen with each day of short sleep, faster for some subjects than
for others.
"""

import matplotlib.pyplot as plt

from skmix import MixedEffectsRegressor, plotting
from skmix.datasets import load_sleepstudy

sleep = load_sleepstudy(as_frame=True).frame
model = MixedEffectsRegressor("reaction ~ days + (days | subject)").fit(sleep)
plotting.plot_groups(model, sleep, feature="days")
plt.show()

# %%
# The likelihood of a variance is skewed, so its :term:`profile interval` reaches
# further up than down.
_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
plotting.plot_random_effects(model, effect=1, ax=left)
plotting.plot_profile(model, "var(days | subject)", n_points=6, ax=right)
left.set_title("Each subject's slope, less the mean slope")
right.set_title("The variance of the slopes")
plt.show()
