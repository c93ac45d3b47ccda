"""
A joint model for a marker and a time to event
==============================================

A marker is measured with error until each subject's event, and the hazard of that
event depends on the marker's true current level. This is a small version of the
shared random effect model of Philipps et al., section 5. For one subject::

    level(t)  = intercept + u + slope * t
    marker(t) = level(t) + noise
    hazard(t) = exp(log_hazard + association * level(t))

The subject's random effect u is normal, and so is the noise.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import exprel, logsumexp, roots_hermitenorm
from scipy.stats import chi2

from skmix import MarquardtLevenberg

names = ["intercept", "slope", "log subject sd", "log sd", "log hazard", "association"]
truth = np.array([0.0, 0.3, 0.0, np.log(0.6), -2.8, 0.7])

rng = np.random.default_rng(0)
n_subjects, visits, follow_up = 200, np.arange(6.0), 6.0
intercept, slope, log_subject_sd, log_sd, log_hazard, association = truth
levels = rng.normal(intercept, np.exp(log_subject_sd), n_subjects)
# Each event comes when the cumulative hazard reaches an exponential variable.
waits = rng.exponential(size=n_subjects) / np.exp(log_hazard + association * levels)
times = np.log1p(association * slope * waits) / (association * slope)
event, times = times < follow_up, np.minimum(times, follow_up)
seen = visits <= times[:, None]
marker = rng.normal(levels[:, None] + slope * visits, np.exp(log_sd))

# %%
# The integral over u has no closed form. Given the marker, u is normal, so the
# Gauss-Hermite nodes go where that distribution puts it.
nodes, weights = roots_hermitenorm(9)


def log_likelihood(parameters):
    """Return the log-likelihood of the markers and the times, up to a constant."""
    intercept, slope, log_subject_sd, log_sd, log_hazard, association = parameters
    residuals = seen * (marker - intercept - slope * visits) / np.exp(log_sd)
    precision = seen.sum(axis=1) * np.exp(-2 * log_sd) + np.exp(-2 * log_subject_sd)
    mean = residuals.sum(axis=1) / np.exp(log_sd) / precision
    squares = np.sum(residuals**2, axis=1) - precision * mean**2
    markers = -np.sum((squares + np.log(precision)) / 2 + log_subject_sd)
    markers -= seen.sum() * log_sd

    effects = mean + nodes[:, None] / np.sqrt(precision)
    at_start = log_hazard + association * (intercept + effects)
    growth = association * slope * times
    survival = event * (at_start + growth) - np.exp(at_start) * times * exprel(growth)
    return markers + logsumexp(survival, b=weights[:, None], axis=0).sum()


# %%
# Two workers share the finite differences. That saves time once an evaluation takes
# a millisecond or more, as it does with thousands of subjects.
result = MarquardtLevenberg(n_jobs=2).maximize(log_likelihood, np.zeros(6), names=names)
print(result.summary())

# %%
# The profile interval for the association needs no normal approximation.
interval = result.conf_int(parameters=["association"])
print(interval)

# %%
# Subjects with a high marker leave early. On the right, the interval ends where the
# profile, traced here by fixing the association, meets the chi-squared threshold.
low, high = interval[0]
grid = np.linspace(low - 0.1, high + 0.1, 15)
profile = [
    MarquardtLevenberg().maximize(log_likelihood, [*result.x[:5], value], fixed=[5]).fun
    for value in grid
]

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for chosen, color, label in (event, "C1", "event"), (~event, "C0", "censored"):
    paths = np.where(seen, marker, np.nan)[chosen][:25].T
    left.plot(visits, paths, ".-", color=color, alpha=0.5)[0].set_label(label)
left.set(xlabel="time", ylabel="marker")
left.legend()
right.plot(grid, np.subtract(profile, result.fun), color="black")
right.axhline(-chi2.ppf(0.95, 1) / 2, color="gray", linestyle=":")
right.axvspan(low, high, alpha=0.2, label="95% interval")
right.axvline(association, color="C1", label="truth")
right.set(xlabel="association", ylabel="profile log-likelihood")
right.legend()
plt.show()
