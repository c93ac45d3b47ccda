"""
A meta-analysis
===============

Twelve simulated studies each report an estimate with its standard error. Their true
effects differ, with a mean of 0.4 and a variance, called τ², of 0.09. A meta-analysis
is a mixed model with one row for each group, whose error variances are known.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skmix import TwoVarianceLMM

rng = np.random.default_rng(1)
errors = rng.uniform(0.08, 0.5, 12)
estimates = rng.normal(rng.normal(0.4, 0.3, 12), errors)
studies = pd.DataFrame({"study": [f"study {k:02}" for k in range(1, 13)]})

# %%
# ``residual_covariance`` gives the studies' variances, and ``residual_variance=1.0``
# says that they need no rescaling. Further columns of X would be moderators.
model = TwoVarianceLMM(group_column="study", residual_variance=1.0)
model.fit(studies, estimates, residual_covariance=errors**2)
model.coef_table()

# %%
# The variance of the studies' random effects is τ².
print(model.conf_int(parameters=["var(random)"]))

# %%
# The model pulls each study towards the mean, and an imprecise one furthest.
places, shrunk = np.arange(12), model.predict(studies)
reach = np.abs(model.predict_interval(studies).T - shrunk)
_, ax = plt.subplots(figsize=(7, 5), layout="constrained")
ax.errorbar(estimates, places - 0.15, xerr=1.96 * errors, fmt="s", label="as reported")
ax.errorbar(shrunk, places + 0.15, xerr=reach, fmt="o", label="given all studies")
ax.axvline(model.intercept_, color="0.4", linestyle=":", label="mean effect")
ax.set(yticks=places, yticklabels=studies.study, xlabel="effect, with its 95% interval")
ax.invert_yaxis()
ax.legend(ncols=3, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
plt.show()
