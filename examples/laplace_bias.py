"""
The bias of Laplace's approximation
===================================

With few binary rows in a group, one quadrature point is not enough. The estimates
settle near the truth as points are added.
"""

import matplotlib.pyplot as plt
import pandas as pd

from skmix import AGHQLogisticMixedModel, plotting
from skmix.datasets import make_logistic_slopes

X, y = make_logistic_slopes(10_000, as_frame=True, random_state=0)
model = AGHQLogisticMixedModel(group_column="group", random_slopes=["time"])
estimates = {"truth": [-2.5, -0.15, 0.1, 0.2, 2, 1, 1]}
for count in (1, 3, 7, 15):
    estimates[count] = model.set_params(n_quadrature_points=count).fit(X, y).params_
pd.DataFrame(estimates, model.param_names_).rename_axis(columns="points").round(2)

# %%
# The default, ``n_quadrature_points="auto"``, adds points until these lines are level.
plotting.plot_quadrature(model, X, y)
plt.show()
