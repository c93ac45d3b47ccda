"""
Pharmacokinetics
================

Twelve subjects swallowed a dose of theophylline. The drug enters the blood at the rate
``exp(lka)`` and leaves it at the rate ``exp(lke)``, and ``exp(lcl)`` is its clearance.
Fitting the logarithms keeps all three positive in every subject.
"""

import matplotlib.pyplot as plt
import numpy as np

from skmix import NonlinearMixedRegressor, plotting
from skmix.datasets import load_theophylline

serum = load_theophylline(as_frame=True).frame
model = NonlinearMixedRegressor(
    "concentration ~ dose * exp(lke + lka - lcl) / (exp(lka) - exp(lke))"
    " * (exp(-exp(lke) * time) - exp(-exp(lka) * time))",
    parameters={"lke": "1", "lka": "1 + (1 | subject)", "lcl": "1 + (1 | subject)"},
    start={"lke": -2, "lka": 1, "lcl": -3},
)
print(model.fit(serum).summary())

# %%
# The subjects differ most in how fast they absorb the drug.
plotting.plot_groups(model, serum, feature="time")
plt.show()

# %%
# The half-life in hours is a function of the parameters, with a profile interval.
model.conf_int(function=lambda params: np.log(2) / np.exp(params[0]))

# %%
# The mean concentration over all subjects, after 5 mg/kg:
model.marginal_means("time", at={"time": [1, 2, 6, 24], "dose": 5}, effects="marginal")
