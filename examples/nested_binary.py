"""
Nested binary data, beside Laplace's approximation
==================================================

Children live in families, and families in communities. With one to three yes-or-no
outcomes in a family, :term:`Laplace's approximation` makes the families look far more
alike than they are, and shrinks the coefficients too. skmix integrates over nested
intercepts by quadrature instead.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skmix import MixedEffectsClassifier

rng = np.random.default_rng(0)
family = np.repeat(np.arange(3000), rng.integers(1, 4, 3000))
community, x = family // 10, rng.normal(size=len(family))
log_odds = x + rng.normal(0, 1, 300)[community] + rng.normal(0, 2.5, 3000)[family]
children = pd.DataFrame({"community": community, "family": family, "x": x})
children["immunized"] = rng.logistic(log_odds) > 0

formula = "immunized ~ x + (1 | community) + (1 | family)"
fits = {
    "quadrature": MixedEffectsClassifier(formula).fit(children),
    "Laplace": MixedEffectsClassifier(formula, n_quadrature_points=1).fit(children),
}
names, truth = fits["quadrature"].param_names_, [0, 1, 1, 2.5**2]
estimates = {method: fit.params_ for method, fit in fits.items()}
pd.DataFrame({"truth": truth} | estimates, names).round(2)

# %%
# These are the 95% intervals, with a dotted line at the truth. The :doc:`/benchmarks`
# repeat the comparison on many data sets.
intervals = [np.asarray(fit.conf_int(method="wald")) for fit in fits.values()]
_, axes = plt.subplots(1, 3, figsize=(10, 2.4), sharey=True, layout="constrained")
for k, ax in enumerate(axes, start=1):
    for (method, values), ends in zip(estimates.items(), intervals, strict=True):
        ax.errorbar(values[k], method, xerr=abs(ends[k, :, None] - values[k]), fmt="o")
    ax.axvline(truth[k], color="0.4", linestyle=":")
    ax.set(title=names[k], ylim=(1.6, -0.6))
plt.show()
