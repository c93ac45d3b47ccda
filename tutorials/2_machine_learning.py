"""
Mixed models in machine learning
================================

A column of identifiers, such as a patient or a customer, has many values and few rows
for each. A mixed model is a way to use it that needs no tuning. This tutorial puts one
in a pipeline, checks that its one setting can be left alone, and measures it against
one-hot coding and target encoding. It then lets trees learn the features, and serves a
new user. :doc:`1_first_model` explains the model itself.
"""

# %%
# A pipeline
# ----------
# The toenail trial followed 294 patients for up to seven visits. The outcome is whether
# the infection was still moderate or severe. We spell out the treatment as text, as it
# would come in most tables.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)
from sklearn.inspection import PartialDependenceDisplay
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler, TargetEncoder

from skmix import (
    BoostedMixedRegressor,
    MixedEffectsClassifier,
    MixedEffectsRegressor,
    RandomEffectsEncoder,
    log_likelihood_scorer,
)
from skmix.datasets import load_toenail

X, y = load_toenail(return_X_y=True, as_frame=True)
drugs = X.treatment.map({0: "itraconazole", 1: "terbinafine"})
X = X[["patient", "month"]].assign(treatment=drugs)
X.head(3)

# %%
# The patients stay in ``X``, so they follow their rows through every split. The
# transformer must pass that column on, and keep its name. In the formula, the dot
# stands for all other columns, and ``(1 | patient)`` gives each patient a
# :term:`random intercept <random effect>`.


def with_patients(coding, model):
    """Return a pipeline that codes the patients in the given way."""
    columns = make_column_transformer(
        (StandardScaler(), ["month"]),
        (OneHotEncoder(drop="first", sparse_output=False), ["treatment"]),
        (coding, ["patient"]),
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    return Pipeline([("columns", columns), ("model", model)])


mixed = with_patients("passthrough", MixedEffectsClassifier(". + (1 | patient)"))
mixed.fit(X, y)[-1].coef_table()

# %%
# The estimates are on the scale of log odds, and that of ``month`` is for one standard
# deviation. An infinite ``df`` means that the tests use the normal distribution.
#
# A grid search over quadrature points
# ------------------------------------
# To fit a model for two classes, skmix averages over each patient's unknown intercept
# at a few well-chosen values. This is :term:`quadrature <AGHQ>`. One point is
# :term:`Laplace's approximation`, which most other programs use. More points cost time
# and buy accuracy.
#
# ``log_likelihood_scorer`` scores whole patients that were held out, so it goes with
# ``GroupKFold``. Higher is better.
grid = {"model__n_quadrature_points": [1, 3, 7, 15, 31, "auto"]}
search = GridSearchCV(mixed, grid, scoring=log_likelihood_scorer, cv=GroupKFold())
results = search.fit(X, y, groups=X.patient).cv_results_
points = pd.Index(results["param_model__n_quadrature_points"], name="points")
pd.DataFrame({"score": results["mean_test_score"]}, points).round(4)

# %%
# One point is clearly worst, and beyond a few points the score hardly moves. The
# default, ``"auto"``, adds points until the estimates settle, so you can leave this
# argument out of your own searches.
#
# Which cross-validation answers which question
# ---------------------------------------------
# The split must imitate the way that the model will be used.
#
# .. list-table::
#    :header-rows: 1
#
#    * - The rows to predict
#      - The split
#    * - More rows of known patients, in no order
#      - ``KFold(shuffle=True)``
#    * - Later visits of known patients
#      - Train on the early rows, and test on the late ones
#    * - New patients
#      - ``GroupKFold``
#
# A shuffled split lets a patient's own rows, even later ones, into the training set.
# Its score would be far too good as a promise about new patients.
early = (X.month < 4).to_numpy()
splits = {
    "known patients": KFold(shuffle=True, random_state=0),
    "later visits": [(early.nonzero()[0], (~early).nonzero()[0])],
    "new patients": list(GroupKFold().split(X, groups=X.patient)),
}

# %%
# Against one-hot coding and target encoding
# ------------------------------------------
# Both rivals also shrink each patient towards the mean. One-hot coding does it through
# the penalty ``C``, which we tune on the training rows. ``TargetEncoder`` replaces each
# patient by a smoothed mean of the outcome. The table holds the log loss on held-out
# rows, so lower is better.
one_hot = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
inner = KFold(3, shuffle=True, random_state=0)
# Before scikit-learn 1.9, give TargetEncoder random_state=0 in place of cv.
target = TargetEncoder(target_type="binary", cv=inner)
strengths = {"C": [0.1, 0.3, 1, 3, 10, 30]}
tuned = GridSearchCV(
    LogisticRegression(max_iter=1000), strengths, scoring="neg_log_loss", cv=inner
)
trees = HistGradientBoostingClassifier(max_depth=2, max_iter=50)
models = {
    "mixed model": mixed,
    "one-hot, logistic": with_patients(one_hot, tuned),
    "target encoding, logistic": with_patients(target, LogisticRegression()),
    "target encoding, boosting": with_patients(target, trees),
    "patients ignored, logistic": with_patients("drop", LogisticRegression()),
}
losses = pd.DataFrame(index=list(models), columns=list(splits), dtype=float)
for question, cv in splits.items():
    for name, model in models.items():
        scores = cross_val_score(model, X, y, cv=cv, scoring="neg_log_loss")
        losses.loc[name, question] = -scores.mean()
losses.round(3)

# %%
axes = losses[::-1].plot.barh(
    subplots=True, layout=(1, 3), sharey=True, legend=False, figsize=(10, 3), color="C0"
)
axes[0, 1].set_xlabel("held-out log loss (lower is better)")
plt.tight_layout()
plt.show()

# %%
# - For **known patients**, using the identifier nearly halves the loss. The mixed model
#   is about level with tuned one-hot coding, and ahead of target encoding.
# - For **new patients**, the identifier can add nothing, and the best outcome is to
#   lose nothing. The mixed model does that, because it averages over the patients that
#   it might meet. The other codings treat a new patient as a typical one, and are too
#   sure of themselves.
# - For **later visits**, ignoring the patients does best, and boosting comes next.
#   A patient's first months say less about the last ones than a constant intercept
#   assumes. A random slope does not help here, as the early visits are too few to
#   estimate it.
#
# This is one data set with two features. :doc:`/groups` lists the tools of scikit-learn
# that need care when the groups are a column of ``X``.
#
# When the features are not linear
# --------------------------------
# Here are simulated ratings of 150 films by 400 users. People enjoy a film most in the
# evening, long films suffer on a phone, and tastes change with age. Each user and each
# film also has an effect of its own. The last 80 users stay out of the training rows.
rng = np.random.default_rng(0)
user, film = rng.integers([400, 150], size=(8000, 2)).T
ratings = pd.DataFrame(
    {
        "user": user,
        "film": film,
        "age": rng.uniform(15, 75, 400)[user],
        "minutes": rng.uniform(80, 180, 150)[film],
        "hour": rng.uniform(0, 24, 8000),
        "device": rng.choice(["phone", "laptop", "television"], 8000),
    }
)
stars = rng.normal(
    5
    + np.cos((ratings.hour - 21) * np.pi / 12)
    - 1.5 * (ratings.device == "phone") * (ratings.minutes > 130)
    + np.cos(ratings.age / 8)
    + rng.normal(size=400)[user]
    + rng.normal(size=150)[film]
)
new = user >= 320
known = ~new & (rng.random(8000) < 0.3)
train = ~new & ~known

# %%
# ``BoostedMixedRegressor`` takes only the random terms. Boosted trees learn the rest
# from all other columns, text included, and stop by themselves. To keep a learner of
# your own, ``RandomEffectsEncoder`` stands in for ``TargetEncoder``.
random = "(1 | user) + (1 | film)"
boosted = BoostedMixedRegressor(random, random_state=0)


def encoded_trees(encoder):
    """Return boosted trees that see the identifiers through an encoder."""
    columns = make_column_transformer(
        (encoder, ["user", "film"]),
        (OneHotEncoder(), ["device"]),
        remainder="passthrough",
    )
    learner = HistGradientBoostingRegressor(max_depth=3, max_iter=200)
    return make_pipeline(columns, learner)


rivals = {
    "linear mixed model": MixedEffectsRegressor(f". + {random}"),
    "trees, TargetEncoder": encoded_trees(TargetEncoder(cv=inner)),
    "trees, RandomEffectsEncoder": encoded_trees(RandomEffectsEncoder(cv=inner)),
    "boosted mixed model": boosted,
}
errors = pd.DataFrame(index=list(rivals))
for name, model in rivals.items():
    model.fit(ratings[train], stars[train])
    for question, rows in {"known users": known, "new users": new}.items():
        predicted = model.predict(ratings[rows])
        errors.loc[name, question] = root_mean_squared_error(stars[rows], predicted)
errors.round(3)

# %%
# The boosted model has the least error for both. It is still a mixed model, with
# variances to read. All three were simulated as 1.
variances = {name: each.item() for name, each in boosted.covariances_.items()}
pd.Series(variances | {"residual": boosted.dispersion_}).round(2)

# %%
# scikit-learn's tools for inspection show what the trees learned.
PartialDependenceDisplay.from_estimator(
    boosted, ratings[train][:200], ["hour", "age"], grid_resolution=30
)
plt.show()

# %%
# A new user's first rows
# -----------------------
# A new user starts as an average one, with a wide interval. ``update_effects`` adds
# their ratings as they come, without a refit. It allows for how good each film is, so
# somebody who starts with the best films is not taken for generous.
theirs, given = ratings[user == 321], stars[user == 321]
steps = {}
for k in range(8):
    last = theirs[-1:]
    steps[k] = [*boosted.predict(last), *boosted.predict_interval(last)[0]]
    boosted.update_effects(theirs[k : k + 1], given[k : k + 1])
steps = pd.DataFrame(steps, index=["expected rating", "lower", "upper"]).T
steps.rename_axis("ratings so far").round(2)

# %%
# :doc:`/learning` describes these estimators, and :doc:`/prediction` the updates.
