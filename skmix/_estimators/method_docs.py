"""The arguments and results that the methods of several estimators share."""

FIT = """
Parameters
----------
groups : array-like of shape (n_rows,), default=None
    The group labels, if they are not a column of X.
sample_weight : array-like of shape (n_rows,), default=None
    Frequencies: a weight of w is w copies of the row in its group, and 0 deletes
    it. Rescaling the weights changes the fit.

Returns
-------
self : object
    The fitted estimator. A fit that fails leaves it as it was.
"""

FORMULA_FIT = """
Parameters
----------
X : data frame or array-like of shape (n_rows, n_columns)
    The columns that the formula uses. A data frame's other columns are ignored.
y : array-like of shape (n_rows,), default=None
    The response, if X does not hold it. It replaces the whole left side of the
    formula, so for ``log(y) ~ x`` give the logarithms. If X holds the response
    too, the two must agree.
"""

ROWS = """
Parameters
----------
X, y, groups, sample_weight, trials, Z, residual_covariance
    As for `fit`.
"""

PREDICT = """
Parameters
----------
X : array-like, sparse matrix or data frame of shape (n_rows, n_columns)
    The columns seen at fit.
groups : array-like of shape (n_rows,), default=None
    The group labels, if they are not a column of X.
effects : {"posterior", "mode", "marginal", "zero"}, default="posterior"
    What to do with the random effects, for each grouping factor on its own:

    - ``"posterior"``: average over the group's effect given the training rows, or
      over the population for an unseen group.
    - ``"mode"``: use the group's most likely effect, or no effect if the group is
      unseen.
    - ``"marginal"``: average over the population.
    - ``"zero"``: use the fixed effects alone, ``intercept_`` and ``coef_``.
alpha : float, default=0.05
    One minus the confidence level.

Returns
-------
ndarray of shape (n_rows,)
    The predictions.
"""

FORMULA_PREDICT = """
Parameters
----------
X : data frame or array-like of shape (n_rows, n_columns)
    The columns that the formula's right side uses.
factors : list of str, default=None
    The grouping factors whose fitted effects are used; None means all. For any
    other factor, every row counts as an unseen group and X need not hold the
    labels.
"""

PROBABILITIES = """
Returns
-------
ndarray of shape (n_rows, 2)
    The probabilities, in the order of ``classes_``.
"""

LABELS = """
Returns
-------
ndarray of shape (n_rows,)
    The class labels.
"""

INTERVAL = """
Parameters
----------
kind : {"mean"}, default="mean"
    A single binary observation has no useful interval.

Returns
-------
ndarray of shape (n_rows, 2)
    The lower and upper ends.
"""

R_SQUARED = """
Returns
-------
float
    The weighted coefficient of determination.
"""

ACCURACY = """
Returns
-------
float
    The weighted share of rows predicted correctly.
"""

LOG_LIKELIHOOD = """
Returns
-------
float
    The log-likelihood of all the rows together.
"""

EFFECTS = """
Returns
-------
RandomEffects
    The groups, and the mean and standard deviation of each one's effects.
"""

RESIDUALS = """
Parameters
----------
kind : {"response", "pearson", "quantile"}, default="response"
    - ``"response"``: y minus its predicted mean.
    - ``"pearson"``: that difference divided by the standard deviation of y at
      this mean.
    - ``"quantile"``: the fitted distribution function at y, from 0 to 1, with
      the random effects drawn from their distribution given these rows. In
      every family these residuals are independent and uniform if the model is
      right.
random_state : int, RandomState instance, Generator or None, default=None
    Seeds the quantile residuals.

Returns
-------
ndarray of shape (n_rows,)
    The residuals.
"""

SIMULATE = """
Parameters
----------
random_state : int, RandomState instance, Generator or None, default=None
    Seeds the draws.

Returns
-------
ndarray of shape (n_rows,)
    The responses.
"""
