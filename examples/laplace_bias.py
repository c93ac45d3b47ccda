"""
A pipeline, and the bias of Laplace's approximation
===================================================

With few binary rows to a group, one quadrature point is not enough. A grid search
by held-out likelihood shows it, and so do the estimates themselves.
"""

import matplotlib.pyplot as plt
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from skmix import AGHQLogisticMixedModel, log_likelihood_scorer, plotting
from skmix.datasets import make_logistic_slopes

X, y = make_logistic_slopes(as_frame=True, random_state=0)

# %%
# The group column passes through the transformer, and the model finds it by name.
columns = make_column_transformer(
    (StandardScaler(), ["time"]),
    remainder="passthrough",
    verbose_feature_names_out=False,
).set_output(transform="pandas")
model = AGHQLogisticMixedModel(group_column="group", random_slopes=["time"])
points = [1, 3, 7, 15]
search = GridSearchCV(
    Pipeline([("columns", columns), ("model", model)]),
    {"model__n_quadrature_points": points},
    scoring=log_likelihood_scorer,
    cv=GroupKFold(),
).fit(X, y, groups=X.group)

print("the truth:                   intercept -2.50  var(time) 1.00")
for count, score in zip(points, search.cv_results_["mean_test_score"], strict=True):
    intercept, *_, variance = (
        model.set_params(n_quadrature_points=count).fit(X, y).params_
    )
    estimates = f"intercept {intercept:.2f}  var(time) {variance:.2f}"
    print(f"{count:2d} points: score {score:.5f}    {estimates}")

# %%
# The default, ``n_quadrature_points="auto"``, adds points until these lines are level.
plotting.plot_quadrature(model, X, y)
plt.show()
