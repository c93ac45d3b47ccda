"""
A split plot, with its ANOVA and means
======================================

In Yates's trial, each of six blocks has one plot for each of three varieties of oats.
Each plot is split in four, for four amounts of nitrogen. So varieties are compared
between plots, and amounts of nitrogen within them, which is more precise.
"""

import matplotlib.pyplot as plt

from skmix import MixedEffectsRegressor, plotting
from skmix.datasets import load_oats

oats = load_oats(as_frame=True).frame

# %%
# ``block/variety`` gives an effect to each block, and to each plot within it. ``C()``
# treats the amounts as categories. The denominator degrees of freedom are those of the
# classical analysis of variance (ANOVA): 10 between plots, and 45 within them.
model = MixedEffectsRegressor("grain ~ variety * C(nitrogen) + (1 | block/variety)")
model.fit(oats).anova()

# %%
# Nitrogen matters, and there is no sign that its effect depends on the variety. So it
# makes sense to give :term:`marginal means` for nitrogen, averaged over the varieties.
model.marginal_means("nitrogen").round(1)

# %%
# Tukey's method allows for making six comparisons.
model.compare_means("nitrogen")

# %%
plotting.plot_means(model, "nitrogen", by="variety")
plt.show()
