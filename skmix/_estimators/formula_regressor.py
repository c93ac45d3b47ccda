"""Mixed models from a formula, as a scikit-learn regressor."""

from collections.abc import Sequence
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.metrics import r2_score

from skmix._engines.composite.rows import keeps_linearity
from skmix._estimators import class_docs
from skmix._estimators import method_docs as docs
from skmix._estimators.families import FamilyResponse, read_family
from skmix._estimators.formula import FormulaModel
from skmix._model.design import Design
from skmix._model.fitted import FittedModel
from skmix._model.formula.composite import CompositeColumns
from skmix._model.predictor import Predictor
from skmix._model.reading import Input
from skmix._utils import arguments
from skmix._utils.docstrings import documented
from skmix._utils.public import public
from skmix._utils.typing import Floats
from skmix.families import Family
from skmix.families._distribution import Distribution


@public
@documented(class_docs.FORMULA, class_docs.SEPARATION, class_docs.ESTIMATOR)
class MixedEffectsRegressor(FamilyResponse, FormulaModel):
    """A linear or generalised linear mixed model, written as a formula.

    The grouping factors may be nested or crossed, and each may have random slopes. The
    estimator picks the most exact method that the model allows.

    Parameters
    ----------
    family : str or Family, default="gaussian"
        ``"binomial"``, ``"beta_binomial"``, ``"beta"``, ``"poisson"``,
        ``"negative_binomial"``, ``"negative_binomial_1"``, ``"truncated_poisson"``,
        ``"truncated_negative_binomial"``, ``"gamma"``, ``"inverse_gaussian"``,
        ``"tweedie"``, ``"gaussian"``, ``"student_t"``, or an instance from
        `skmix.families`, such as
        ``StudentT(df=4)`` or your own subclass of ``Family``.
    link : str, default=None
        The function from the mean to the linear predictor: ``"log"``, ``"identity"``,
        ``"inverse"``, ``"sqrt"``, ``"logit"``, ``"probit"`` or ``"cloglog"``, where it
        suits the family. None is the family's own.
    criterion : {"auto", "reml", "ml"}, default="auto"
        Restricted maximum likelihood (REML), which corrects the variances for the fixed
        effects having been estimated, or plain maximum likelihood (ML). ``"auto"`` is
        REML for a linear model without a penalty, and ML otherwise.
    store_data : bool, default=True
        Whether the fitted model keeps a copy of the training rows, which profile
        intervals, bootstrap intervals and ``df="kenward-roger"`` need.

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        The fixed effects other than the intercept, with 0 for a column dropped as
        collinear.
    intercept_ : float
        The fixed intercept.
    dispersion_ : float
        Only for a family that has one; for a Gaussian response, the residual variance.
    family_params_ : dict of float
        All the parameters of the family, such as ``"dispersion"`` and ``"df"``.
    params_covariance_ : ndarray of shape (n_params, n_params)
        The covariance of ``params_``, from the observed information. For the
        coefficients of a linear model it is that of generalised least squares.
    log_likelihood_, aic_, bic_ : float
        The log-likelihood, with all its constants and without the penalty, and the
        Akaike and Bayesian information criteria, for which lower is better. Compare
        them only between fits with the same ``criterion``, and under REML with the same
        fixed effects. Do not compare values from Laplace's approximation with those
        from quadrature.
    optimality_gap_ : float
        A proven bound on how far the criterion's global maximum can lie above its value
        at the fit. It is infinite unless the model is linear and has just one variance
        besides the residual variance.

    Examples
    --------
    >>> from skmix import MixedEffectsRegressor
    >>> from skmix.datasets import load_sleepstudy
    >>> sleep = load_sleepstudy(as_frame=True).frame
    >>> model = MixedEffectsRegressor("reaction ~ days + (days | subject)").fit(sleep)
    >>> model.params_.round(1)
    array([251.4,  10.5, 612.1,   9.6,  35.1, 654.9])
    >>> model.predict(sleep[:2]).round(1)
    array([253.7, 273.3])
    """

    def __init__(
        self,
        formula: str = ".",
        *,
        family: str | Family = "gaussian",
        link: str | None = None,
        zero_inflation: str | None = None,
        dispersion: str | None = None,
        effect_distribution: Any = None,
        criterion: str = "auto",
        missing: str = "raise",
        handle_unknown: str = "error",
        n_quadrature_points: int | str = "auto",
        alpha: float = 0.0,
        tol: float = 1e-10,
        max_iter: int = 500,
        warm_start: bool = False,
        store_data: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.formula = formula
        self.family = family
        self.link = link
        self.zero_inflation = zero_inflation
        self.dispersion = dispersion
        self.effect_distribution = effect_distribution
        self.criterion = criterion
        self.missing = missing
        self.handle_unknown = handle_unknown
        self.n_quadrature_points = n_quadrature_points
        self.alpha = alpha
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.store_data = store_data
        self.n_jobs = n_jobs
        self.verbose = verbose

    @documented(docs.FORMULA_FIT, docs.FIT)
    def fit(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model."""
        given = Input(y, sample_weight=sample_weight)
        return self._fit(X, given, read_family(self.family, self.link))

    @documented(docs.FORMULA_PREDICT, docs.PREDICT)
    def predict(
        self,
        X: Any,
        *,
        effects: str = "posterior",
        factors: Sequence[str] | None = None,
    ) -> Floats:
        """Predict the mean response; for the binomial family, a probability."""
        return self._predict(X, effects, factors, self._mean)

    @documented(docs.INTERVAL, docs.FORMULA_PREDICT, docs.PREDICT)
    def predict_interval(
        self,
        X: Any,
        *,
        alpha: float = 0.05,
        kind: str = "mean",
        factors: Sequence[str] | None = None,
    ) -> Floats:
        """Give a prediction interval for each row.

        It allows for the uncertainty of both the fixed and the random effects. The
        variances and any dispersion are taken as known. A row that depends on an
        infinite coefficient gets the response's whole range.

        Parameters
        ----------
        kind : {"mean", "observation"}, default="mean"
            The interval is for the row's mean in its own groups, or for a new response.
            The latter needs any columns that the formula's ``trials()`` or
            ``precision()`` uses.
        """
        return self._predict_interval(X, Input(factors=factors), alpha, kind)

    @documented(docs.R_SQUARED, docs.ROWS)
    def score(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the R² of `predict`."""
        observed, predicted, weights = self._scored(
            self.predict(X), X, y, sample_weight
        )
        return float(r2_score(observed, predicted, sample_weight=weights))

    @documented(docs.SIMULATE, docs.ROWS)
    def simulate(self, X: Any, *, random_state: Any = None) -> Floats:
        """Draw a response for each row, with new effects for every group.

        Returns
        -------
        ndarray of shape (n_rows,)
            The responses; for the binomial family, proportions.
        """
        return self._simulate(X, Input(), random_state)

    def _mean(self, eta: Predictor) -> Floats:
        return eta.average_mean(self._fit_record.distribution)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        arguments.check_option(self.criterion, "criterion", ["auto", "reml", "ml"])
        if self.criterion == "reml" and not self._is_restricted(
            read_family(self.family, self.link)
        ):
            raise ValueError(
                "criterion='reml' needs family='gaussian' with the identity link, and "
                "alpha=0. Use criterion='ml'."
            )

    def _run(self, design: Design, previous: FittedModel | None) -> FittedModel:
        columns = design.columns
        linear = not isinstance(columns, CompositeColumns) or keeps_linearity(columns)
        if self.criterion == "reml" and not linear:
            raise ValueError(
                "criterion='reml' needs a linear model: normal effects, no extra "
                "zeros, and no random terms in dispersion. Use criterion='ml'."
            )
        return super()._run(design, previous)

    def _is_restricted(self, family: Family) -> bool:
        normal = Distribution.of(family).is_normal
        return self.criterion != "ml" and normal and not self.alpha
