"""
Kinship
=======

Relatives share genes, and so part of a trait. The kinship matrix gives the trait's
heritability, and predicts individuals who were never measured.
"""

import matplotlib.pyplot as plt
import numpy as np

from skmix import TwoVarianceLMM

rng = np.random.default_rng(0)
n, n_markers = 500, 1000
families = rng.normal(size=(50, n_markers))[rng.integers(50, size=n)]
markers = (families + rng.normal(size=(n, n_markers))) / np.sqrt(2 * n_markers)
genetic, age = markers @ rng.normal(size=n_markers), rng.uniform(20, 60, n)
trait = 0.05 * age + genetic + 0.8 * rng.normal(size=n)

# The labels 0, 1, ... index the matrix, which covers the unmeasured too.
X = np.c_[np.arange(n), age]
model = TwoVarianceLMM(group_column=0, random_covariance=markers @ markers.T)
print(model.fit(X[:400], trait[:400]).summary(feature_names=["individual", "age"]))

predicted = model.predict(X[400:]) - model.predict(X[400:], effects="zero")
plt.plot(predicted, genetic[400:], "o")
plt.axline((0, 0), slope=1, color="0.5")
plt.gca().set(xlabel="predicted from relatives", ylabel="true genetic value")
plt.show()
