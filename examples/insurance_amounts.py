"""
Insurance amounts
=================

Most policies cost nothing in a year, and a few cost a great deal. The Tweedie family
describes both at once, as a Poisson number of claims with gamma amounts. These policies
are simulated, in 60 regions whose risks differ.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skmix import MixedEffectsRegressor, plotting

rng = np.random.default_rng(0)
region, age = rng.integers(60, size=3000), rng.uniform(20, 70, 3000)
cover = rng.choice(["basic", "full"], 3000)
risk = 0.5 * (cover == "full") - 0.02 * (age - 45) + rng.normal(0, 0.4, 60)[region]
claims = rng.poisson(0.3 * np.exp(risk / 2))
cost = rng.gamma(claims, 1000 * np.exp(risk / 2))
policies = pd.DataFrame({"cost": cost, "age": age, "cover": cover, "region": region})
print(f"{np.mean(cost == 0):.0%} of the policies cost nothing.")

# %%
# The true power is 1.5, and the regions' true variance is 0.16.
model = MixedEffectsRegressor("cost ~ age + cover + (1 | region)", family="tweedie")
print(model.fit(policies).summary())

# %%
# A fair premium is the expected cost. One policy's own cost is far less certain.
new = pd.DataFrame({"age": [25, 60], "cover": "full", "region": 0})
low, high = model.predict_interval(new, kind="observation").T
print(new.assign(premium=model.predict(new), low=low, high=high).round())

# %%
# Quantile residuals spread the zeros out, so they show no band of their own.
plotting.plot_residuals(model, policies, random_state=0)
plt.show()

# %%
plotting.plot_means(model, "age", by="cover", at={"age": [25, 35, 45, 55, 65]})
plt.show()
