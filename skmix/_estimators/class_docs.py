"""The constructor arguments and fitted attributes that several estimators share."""

ESTIMATOR = """
Parameters
----------
group_column : str or int, default=None
    The name or position of the column of X that holds the group labels, which
    may be of any hashable type. It is not a feature. Use this in pipelines and
    searches. Elsewhere you may pass ``groups=`` to each method instead.
fit_intercept : bool, default=True
    Whether the fixed effects include an intercept.
offset_column : str or int, default=None
    A column of X that is added to the linear predictor. It is not a feature.
trials_column : str or int, default=None
    The column of X that holds the number of trials behind each binomial proportion
    in y. It is not a feature.
alpha : float, default=0.0
    The strength of a ridge penalty, which subtracts ``alpha / 2 * sum(coef_ ** 2)``
    from the log-likelihood. A positive value gives finite, unique coefficients when
    columns are collinear, or when a feature predicts some outcomes perfectly
    (separation). The penalty depends on the units of the columns, and of a numeric y.
tol : float, default=1e-10
    The fit has converged when the squared distance from the estimates to the
    maximum, measured in standard errors, is below this.
warm_start : bool, default=False
    Whether to start from the previous fit, if it has the same parameters.
store_data : bool, default=True
    Whether the fitted model keeps a copy of the training rows. Prediction and
    Wald intervals do not need them.
verbose : int, default=0
    If positive, print each iteration.

Attributes
----------
params_, standard_errors_ : ndarray of shape (n_params,)
    The intercept, the features' coefficients, the lower triangle of Σ by rows,
    and any parameters of the family. An estimate that is on a boundary, infinite or
    undetermined has a standard error of NaN.
param_names_ : list of str
    Their names. Unnamed columns are ``x0``, ``x1``, ... by position in X.
params_covariance_ : ndarray of shape (n_params, n_params)
    The covariance of ``params_``, from the observed information.
groups_ : ndarray of shape (n_groups,)
    The sorted group labels.
random_effects_, random_effects_sd_, random_modes_ : ndarray of shape (n_groups, d)
    The mean, standard deviation and mode of each group's effects given its data.
log_likelihood_, aic_, bic_ : float
    The log-likelihood, with all its constants and without the penalty, and the
    Akaike and Bayesian information criteria, for which lower is better. The sample
    size in ``bic_`` is the sum of the rows' weights.
converged_ : bool
    Whether the search reached a maximum. If not, it raised ``ConvergenceWarning``.
n_iter_ : int
    The number of iterations.
n_features_in_ : int
    The number of columns of X, with those that are not features.
feature_names_in_ : ndarray of shape (n_columns,)
    Their names, if X had names that are all strings.
"""

SEPARATION = """
Attributes
----------
separated_ : bool
    Whether some outcomes are predicted perfectly, so that the best value of an
    estimate is infinite. If so, the fit raised ``SeparationWarning``.
"""

QUADRATURE = """
Here x holds the features and β their coefficients, the fixed effects. The group's
random effects are ``uᵢ ~ N(0, Σ)``, and z holds a 1 for the random intercept, followed
by the features in ``random_slopes``. The random effects are integrated out by adaptive
Gauss-Hermite quadrature (AGHQ), and the resulting likelihood is maximised with its
exact gradient [1]_.

X may be a Dask data frame. With a ``distributed.Client``, the fit then runs on the
workers, predictions are lazy Dask arrays, and the model keeps no training rows.

Parameters
----------
random_slopes : list of str or int, default=None
    The features whose coefficients also vary between groups.
random_intercept : bool, default=True
    Whether the intercept varies between groups.
covariance_type : {"full", "diag"}, default="full"
    Whether the random effects may be correlated.
n_quadrature_points : int or "auto", default="auto"
    The number of quadrature points (nodes) for each random effect. More are slower
    and more accurate; 1 is Laplace's approximation. With d random effects, k points
    make ``k ** d`` nodes for each group. ``"auto"`` adds points until no estimate
    moves by 1% of its standard error nor the log-likelihood by 0.01. It raises
    ``QuadratureWarning`` if it first reaches its limit of 187 points or 100,000
    nodes for each group. An integer may be up to 1,000, with up to 1,000,000 nodes
    for each group.
optimizer : MarquardtLevenberg, default=None
    An optimizer to use in place of the built-in one, which is the faster of the
    two. Its own tolerances and ``max_iter`` then apply, at each node count.
max_iter : int, default=500
    The limit on iterations, over all node counts.
n_jobs : int, default=None
    The number of threads over blocks of groups. It never changes the result.

Attributes
----------
covariance_ : ndarray of shape (d, d)
    Σ, the covariance of a group's d random effects: any random intercept first,
    then the random slopes as listed.
singular_ : bool
    Whether Σ is singular, as when a variance is 0 or a correlation is ±1. That is a
    valid estimate, and raises no warning.
n_quadrature_points_ : int
    The number of nodes used for each random effect.
quadrature_converged_ : bool or None
    Whether ``n_quadrature_points="auto"`` found enough nodes; None if that was not
    checked.

References
----------
.. [1] A. Stringer, "Exact gradient evaluation for adaptive quadrature
   approximate marginal likelihood in mixed models for grouped data", 2024.
"""

FORMULA = """
Parameters
----------
formula : str, default="."
    The model, in the notation of the R package lme4:
    ``"y ~ x + (x | g) + (1 | a/b)"``. A term ``(x | g)`` lets the intercept and the
    slope of ``x`` vary between the groups of the column ``g``, which is called a
    grouping factor. Without a left side, the response is the ``y`` given to
    ``fit``. A dot stands for every column that has no other role, and an array's
    columns are ``x0``, ``x1``, ... A formula can run Python code, so never use one
    from a source that you do not trust.
zero_inflation : str, default=None
    A formula such as ``"~ x + (1 | g)"`` for the log odds of an extra zero, or
    ``"~ ."`` for the terms of ``formula``. With a family that cannot be 0, it makes
    a hurdle model. `predict` gives the overall mean.
dispersion : str, default=None
    A formula for the logarithm of the dispersion. Random terms of different
    formulas are independent, unless they share a label, as in ``(1 | p | g)``.
effect_distribution : frozen scipy.stats distribution, default=None
    The shape of the random effects, such as ``scipy.stats.t(4)``, in a model with
    one grouping factor. It is centred and scaled, so the variances keep their
    meaning. Several effects are joined by a normal copula. None is the normal.
missing : {"raise", "drop"}, default="raise"
    What to do with a row that lacks a value that the formula uses. With ``"drop"``
    it is left out of the fit and of scores, and its prediction is NaN; but a row
    that lacks only a group's label is predicted as a new group.
handle_unknown : {"error", "average"}, default="error"
    What to do with a level of a fixed effect that the fit did not see. With
    ``"average"`` it gets the average of the known levels, weighted by their rows.
n_quadrature_points : int or "auto", default="auto"
    The number of quadrature points (nodes) for each random effect of a single
    grouping factor, or of the innermost of nested ones. More are slower and more
    accurate; 1 is Laplace's approximation. ``"auto"`` adds nodes until no estimate
    moves by 1% of its standard error nor the log-likelihood by 0.01. For a model
    that allows only Laplace's approximation, ``"auto"`` means 1 and a larger number
    is an error.
max_iter : int, default=500
    The limit on iterations.
n_jobs : int, default=None
    The default number of joblib workers for `conf_int`, and the number of threads
    for quadrature with a single grouping factor. It never changes the result.

Attributes
----------
coef_names_ : list of str
    The coefficients' names, such as ``"arm[T.high]"``.
covariances_ : dict of ndarray of shape (d, d)
    For each grouping factor, the covariance of a group's d random effects, with any
    random intercept first.
effect_names_ : dict of list of str
    The names of each factor's d effects.
singular_ : bool
    Whether a matrix in ``covariances_`` is singular, as when a variance is 0 or a
    correlation is ±1. That is a valid estimate, and raises no warning.
params_, standard_errors_ : ndarray of shape (n_params,)
    The intercept, the coefficients, those of any further predictors, each factor's
    variances and covariances, and any parameters of the family. An estimate that is
    on a boundary, infinite or undetermined has a standard error of NaN.
param_names_ : list of str
    Their names, such as ``"var(intercept | school)"``.
groups_ : dict of ndarray of shape (n_groups,)
    Each factor's sorted labels; those of ``a:b`` are tuples.
random_effects_, random_effects_sd_, random_modes_ : dict of ndarray
    The mean, standard deviation and mode of each group's effects, of shape
    (n_groups, d), with the parameters taken as known.
method_ : {"exact", "quadrature", "laplace"}
    How the effects were integrated out.
n_quadrature_points_ : int
    The number of nodes used.
quadrature_converged_ : bool or None
    Whether the approximation is good enough. If not, the fit raised
    ``QuadratureWarning``. None if that was not checked.
n_dropped_ : int
    The number of rows left out by ``missing="drop"``.
n_features_in_ : int
    The number of columns of X, used or not.
"""

WITH_FORMULA = FORMULA, SEPARATION, ESTIMATOR

CLASSIFIER = """
The grouping factors may be nested or crossed, and each may have random slopes. The
random effects of one factor, or the random intercepts of two or three nested ones,
are integrated out by quadrature (numerical integration). Other models use the
rougher Laplace approximation, and warn if it is too coarse.

Parameters
----------
store_data : bool, default=True
    Whether the fitted model keeps a copy of the training rows, which profile and
    bootstrap intervals need.

Attributes
----------
log_likelihood_, aic_, bic_ : float
    The log-likelihood, with all its constants and without the penalty, and the
    Akaike and Bayesian information criteria, for which lower is better. Do not
    compare values from Laplace's approximation with those from quadrature.
optimality_gap_ : float
    Always infinite: nothing proves that the fit is the global maximum.
"""
