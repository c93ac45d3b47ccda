"""
Ratings
=======

Nine judges rated the bitterness of wines from 1 to 5. The steps of such a scale need
not be equal, and some judges are harsher than others. An ordinal model allows for both.
"""

import matplotlib.pyplot as plt

from skmix import MixedEffectsOrdinalClassifier, plotting
from skmix.datasets import load_wine

wine = load_wine(as_frame=True).frame
model = MixedEffectsOrdinalClassifier("rating ~ temperature + contact + (1 | judge)")
print(model.fit(wine).summary())

# %%
# Warm crushing moves the latent bitterness up, and so the ratings from 2 towards 4.
_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
plotting.plot_means(model, "temperature", by="contact", scale="link", ax=left)
plotting.plot_means(model, "temperature", ax=right)
plt.show()

# %%
# The judges differ about as much as contact with the skins matters.
plotting.plot_random_effects(model)
plt.show()
