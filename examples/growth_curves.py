"""
Growth curves
=============

The trunks of five orange trees were measured seven times. Each follows a logistic curve
towards a size of its own.
"""

import matplotlib.pyplot as plt

from skmix import NonlinearMixedRegressor, plotting
from skmix.datasets import load_orange

trees = load_orange(as_frame=True).frame
model = NonlinearMixedRegressor(
    "circumference ~ top / (1 + exp((middle - age) / width))",
    parameters={"top": "1 + (1 | tree)", "middle": "1", "width": "1"},
    start={"top": 200, "middle": 700, "width": 350},
)
print(model.fit(trees).summary())

# %%
plotting.plot_groups(model, trees, feature="age")
plt.show()

# %%
# Five trees say little about their variance, and its profile interval shows how little.
model.conf_int()

# %%
# At 2,000 days, a tree that was measured is far better known than a new one.
later = trees[:2].assign(tree=["t1", "new"], age=2000)
model.predict_interval(later).round()
