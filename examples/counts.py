"""
Counts
======

Seizure counts vary more than a Poisson model allows, even within a patient.
"""

import matplotlib.pyplot as plt

from skmix import AGHQMixedRegressor, likelihood_ratio_test, plotting
from skmix.datasets import load_epilepsy

X, y = load_epilepsy(return_X_y=True, as_frame=True)
poisson, wider = (
    AGHQMixedRegressor(family=family, group_column="subject").fit(X, y)
    for family in ("poisson", "negative_binomial")
)
print(likelihood_ratio_test(poisson, wider))
intervals = wider.conf_int()
print(intervals)
plotting.plot_intervals(intervals)
plt.show()
