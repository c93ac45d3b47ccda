"""
A penalised spline
==================

A spline basis whose coefficients are random effects is a smoother, and REML chooses
how smooth. A penalty on second differences leaves straight lines free.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from skmix import TwoVarianceLMM

rng = np.random.default_rng(0)
x = rng.uniform(size=(200, 1))
y = np.sin(9 * x[:, 0] ** 2) + 0.3 * rng.normal(size=200)

basis = SplineTransformer(n_knots=28)  # 30 columns
differences = np.diff(np.eye(30), 2, axis=0)
model = TwoVarianceLMM(
    random_columns=slice(None), random_precision=differences.T @ differences
)
pipeline = make_pipeline(basis, model).fit(x, y)
print(f"effective degrees of freedom: {model.effective_df_:.1f}")

grid = np.linspace(0, 1, 300)
low, high = model.predict_interval(basis.transform(grid[:, None])).T
plt.plot(x, y, ".", color="0.6")
plt.plot(grid, np.sin(9 * grid**2), "--", color="C1", label="truth")
plt.plot(grid, pipeline.predict(grid[:, None]), label="fit")
plt.fill_between(grid, low, high, alpha=0.3, label="95% interval")
plt.gca().set(xlabel="x", ylabel="y")
plt.legend()
plt.show()
