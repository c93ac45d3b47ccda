"""
Your own likelihood
===================

The optimizer and the profile intervals take any function. Here a saturating curve is
observed only where it is still nearly straight, so the data cannot say where it
levels off.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

from skmix import MarquardtLevenberg, plotting

rng = np.random.default_rng(1)
dose = np.linspace(0.1, 2, 25)
response = 1.5 * dose / (1 + dose / 12) + 0.3 * rng.normal(size=25)


def log_likelihood(parameters):
    """Return the log-likelihood of a Michaelis-Menten curve in normal noise."""
    slope, half_dose, sd = parameters
    return norm.logpdf(response, slope * dose / (1 + dose / half_dose), sd).sum()


result = MarquardtLevenberg().maximize(
    log_likelihood,
    [1.0, 1.0, 1.0],
    bounds=[(None, None), (1e-3, None), (1e-3, None)],
    names=["slope", "half dose", "sd"],
)
print(result.summary())

# %%
# Wald's interval for the half dose is finite. The profile shows that it is not.
intervals = result.conf_int()
print(intervals)
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
plotting.plot_trace(result, ax=left)
plotting.plot_intervals(intervals, ax=right)
plt.show()
