"""
A first mixed model
===================

Does the way a school teaches change its pupils' scores? Pupils of one school are more
alike than pupils of different schools, and an ordinary regression that ignores this
gives a wrong answer. This tutorial goes from the raw table to a mixed model, reads its
summary, checks it, and predicts with it. It assumes only that you have met linear
regression.
"""

# %%
# The data
# --------
# The data are simulated, so we know the truth: the workshop method is better than the
# other two, which are equally good. Each row is a pupil, with the weekly hours of study
# and a test score. Each school uses one method for all its pupils.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skmix import MixedEffectsRegressor, likelihood_ratio_test, plotting
from skmix.datasets import make_schools

X, y = make_schools(as_frame=True, random_state=9)
pupils = X.assign(score=y)
pupils.sample(5, random_state=3)

# %%
# Text columns can stay as they are, but gaps cannot. skmix never drops a row without
# being asked, so a fit stops and names the column.
try:
    MixedEffectsRegressor("score ~ hours").fit(pupils)
except ValueError as error:
    print(error)

# %%
# Here the hours are missing by chance, so it is safe to drop those rows. Where gaps may
# depend on the score, think about why they are there first.
pupils = pupils.dropna()

# %%
# Why the groups matter
# ---------------------
# Suppose that we want a line of score against hours for each school. There are three
# ways to get one.
#
# - **Complete pooling** fits one line to everyone, and ignores that schools differ.
# - **No pooling** fits each school alone. With two or three pupils, its line is mostly
#   noise.
# - **Partial pooling** is what a mixed model does. It learns how much schools differ,
#   and pulls each school's line towards the common one. The less a school's own pupils
#   say, the harder it pulls. This is called :term:`shrinkage`.
partial = MixedEffectsRegressor("score ~ hours + (hours | school)").fit(pupils)
lines = partial.group_coefficients("school")
by_size = pupils.school.value_counts().sort_index().sort_values(kind="stable").index
hours = np.array([0, 10])
common = np.polyval(np.polyfit(pupils.hours, pupils.score, 1), hours)

figure, axes = plt.subplots(
    2, 4, figsize=(10, 5), sharex=True, sharey=True, layout="constrained"
)
for ax, school in zip(axes.flat, [*by_size[:6], *by_size[-2:]], strict=True):
    own = pupils[pupils.school == school]
    alone = np.polyval(np.polyfit(own.hours, own.score, 1), hours)
    mixed = lines.intercept[school] + lines.hours[school] * hours
    ax.plot(own.hours, own.score, "o", color="0.3", markersize=4)
    ax.plot(hours, common, ":", color="0.4", label="complete pooling")
    ax.plot(hours, alone, "--", color="C1", label="no pooling")
    ax.plot(hours, mixed, color="C0", linewidth=2, label="mixed model")
    ax.set(title=f"School {school}: {len(own)} pupils", ylim=(20, 100))
figure.supxlabel("hours of study", fontsize="medium")
figure.supylabel("score", fontsize="medium")
figure.legend(handles=ax.lines[1:], loc="outside upper center", ncols=3, frameon=False)
plt.show()

# %%
# These are the six smallest schools and the two largest. The large ones keep nearly
# their own lines, and the small ones borrow from the rest. Intercept and slope are
# pulled together, so the result need not lie between the other two lines.
#
# The formula
# -----------
# A mixed model has two kinds of terms. A :term:`fixed effect` is an ordinary regression
# coefficient, which is the same for everyone. A :term:`random effect` is one group's
# departure from such a coefficient. The model takes these departures to be drawn from a
# normal distribution, and estimates its variance.
#
# In the formula below, ``score ~`` names the response. ``method + hours`` are the fixed
# effects; an intercept is added, and the text in ``method`` becomes indicator columns.
# ``(hours | school)`` gives each school its own intercept and its own slope in hours.
# ``(1 | school)`` would give it only its own intercept. :doc:`/formulas` has the rest.
model = MixedEffectsRegressor("score ~ method + hours + (hours | school)").fit(pupils)
print(model.summary())

# %%
# Reading the summary
# -------------------
# **The head** describes the fit.
#
# - *Rows* and *Groups* say what was fitted. Look at them: a wrong grouping column shows
#   here first.
# - *Log-likelihood* is the logarithm of the density that the model gives the data.
#   :term:`AIC` and :term:`BIC` turn it into scores that charge for each parameter. They
#   mean nothing alone; of two models, the one with the lower score is preferred.
# - *Converged* says that the search reached a maximum. Any doubt about the fit is
#   raised as a warning, and repeated at the foot of the summary.
# - *Family* is the distribution of a score around its mean, here the normal one.
# - *Criterion* is what was maximised. :term:`REML`, restricted maximum likelihood,
#   keeps the variances from coming out too small when there are few groups.
# - *ICC* is the :term:`intraclass correlation <ICC>`. Of the variation that method and
#   hours leave unexplained, 31% lies between schools. With random slopes that share
#   changes with the hours, and this is its value over all the pupils.
#
# **Fixed effects** read as in any regression.
#
# - ``intercept`` is the mean score at 0 hours under the first method, the lecture.
# - ``method[T.online]`` and ``method[T.workshop]`` are differences from the lecture.
# - ``hours`` says that an hour of study adds about 2.4 points in an average school.
# - *std err* is the standard error, and *t* is the estimate divided by it. *P>|t|* is
#   the p-value for a true effect of 0, and the last two columns are the 95% interval.
# - *df* are the :term:`degrees of freedom`, an estimate of how much independent
#   information there is. They are near the number of schools, and far below that of the
#   pupils, because a method is given to a whole school, and each school has its own
#   slope. The note at the foot names the method of estimating them, Satterthwaite's.
#
# **Random effects** say how much the schools differ.
#
# - ``var(intercept | school)`` is 92, so at 0 hours the schools' means have a standard
#   deviation of about 10 points. That is the column *SD*.
# - ``var(hours | school)`` is 2.6, so their slopes have an SD of 1.6 around that 2.4.
# - Their covariance is negative: the schools that start low gain more from each hour.
#   *corr* gives it as a correlation. This depends on where the hours are 0, so use
#   ``center(hours)`` before you read much into it.
# - These are :term:`Wald intervals <Wald interval>`, which are rough for a variance.
#   ``model.conf_int()`` gives better ones.
#
# **Response** holds ``var(residual)``, the variance of the pupils around their school's
# line.
#
# Each part is also a data frame, such as ``coef_table()`` or this one:
model.variance_table().round(2)

# %%
# What ignoring the schools would cost
# ------------------------------------
# Without the random effects, the formula is an ordinary regression. It takes the pupils
# as 251 independent tests of the methods, and its standard errors are far too small. It
# finds that online teaching is worse than the lecture, which we know to be false.
ordinary = MixedEffectsRegressor("score ~ method + hours").fit(pupils)
fits = {"ordinary": ordinary, "mixed": model}
online = {name: fit.coef_table().loc["method[T.online]"] for name, fit in fits.items()}
pd.DataFrame(online).T

# %%
# To compare all three methods, test the term as a whole, and then each pair. The
# p-values of the pairs allow for there being three of them.
model.anova()

# %%
model.compare_means("method")

# %%
# The methods differ, and the workshop beats online teaching. With only six schools for
# each method, its lead over the lecture is not quite established.
#
# Checking the model
# ------------------
# If the model is right, the residuals on the left form a level band, so that their
# three quartiles, in orange, follow the grey guides. Those on the right stay mostly in
# the grey band around the line. A funnel, a curve or a bent tail would suggest a
# transformed response, another term or another family.
plotting.plot_residuals(model, pupils)
plt.show()

# %%
# Did the schools need slopes of their own? A :term:`likelihood-ratio test` compares the
# model with a simpler one. Its small p-value says that they did.
simpler = MixedEffectsRegressor("score ~ method + hours + (1 | school)").fit(pupils)
print(likelihood_ratio_test(simpler, model))

# %%
# A model with a single random variance, like this simpler one, has a maximum that skmix
# can prove to be the highest, and its summary has three more lines. *Optimality gap* is
# the most by which any other fit could be better, *Local maxima* counts the peaks of
# the likelihood, and *Effective df* is the number of ordinary coefficients that would
# make a model as flexible.
#
# Predicting
# ----------
# A pupil in a school that the model has seen gets that school's line. A pupil in a new
# school gets the average line for its method, with a wider interval, since the school
# could be a good one or a poor one.
new = pd.DataFrame({"school": ["S12", "new"], "method": "workshop", "hours": 2.0})
ends = model.predict_interval(new, kind="observation")
new.assign(predicted=model.predict(new), lower=ends[:, 0], upper=ends[:, 1]).round(1)

# %%
# Where to go next
# ----------------
# :doc:`/choosing` covers yes-or-no responses, counts and other designs, and
# :doc:`2_machine_learning` puts a mixed model in a scikit-learn pipeline.
