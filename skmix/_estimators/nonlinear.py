"""Mixed models whose mean is a curve, as a scikit-learn regressor."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils import Tags

from skmix._engines.composite.curve_starts import find_curve_starts
from skmix._engines.composite.engine import CompositeFit, fit_composite
from skmix._engines.normal_effects.settings import Settings
from skmix._estimators import class_docs
from skmix._estimators.formula_regressor import MixedEffectsRegressor
from skmix._estimators.quadrature import read_points
from skmix._model.design import Design
from skmix._model.fitted import FittedModel
from skmix._model.formula.composing import Extensions
from skmix._model.formula.curve import split_sides
from skmix._model.formula.reading import read_training_design
from skmix._model.frame import Frame
from skmix._model.reading import Input
from skmix._model.row_order import require_fixed_order
from skmix._utils.docstrings import documented
from skmix._utils.messages import listing
from skmix._utils.public import public
from skmix._utils.threads import single_threaded_blas
from skmix.families import Family
from skmix.families._distribution import Distribution


@public
@documented(*class_docs.WITH_FORMULA)
class NonlinearMixedRegressor(MixedEffectsRegressor):
    """A mixed model whose mean is a curve, with a formula for each of its parameters.

    It is fitted by maximum likelihood. The random effects of one grouping factor are
    integrated out by adaptive quadrature, and those of several by Laplace's method.

    Parameters
    ----------
    formula : str
        The response and its curve, as in ``"y ~ top * (1 - exp(-rate * time))"``. The
        right side is arithmetic in the parameters and the columns of X, and gives the
        mean. Without a left side, the response is the ``y`` given to ``fit``. A formula
        can run Python code, so never use one from a source that you do not trust.
    parameters : dict of str
        Each parameter's own formula, such as ``"1"`` or ``"1 + soil + (1 | tree)"``.
        Random terms of different parameters are independent, unless they share a
        label, as in ``(1 | p | tree)``.
    start : dict of float
        A rough value for each parameter.
    family : str or Family, default="gaussian"
        As for `MixedEffectsRegressor`. The curve gives the mean itself, with no link.
    store_data : bool, default=True
        Whether the fitted model keeps a copy of the training rows, which profile and
        bootstrap intervals need.

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        The fixed effects of all the curve's parameters, with their intercepts.
    coef_names_ : list of str
        Their names, such as ``"top: intercept"``.
    intercept_ : float
        Always 0.
    dispersion_ : float
        Only for a family that has one; for a Gaussian response, the residual variance.
    family_params_ : dict of float
        All the parameters of the family, such as ``"dispersion"`` and ``"df"``.
    optimality_gap_ : float
        Always infinite: nothing proves that the fit is the global maximum.

    Examples
    --------
    >>> from skmix import NonlinearMixedRegressor
    >>> from skmix.datasets import load_orange
    >>> trees = load_orange(as_frame=True).frame
    >>> model = NonlinearMixedRegressor(
    ...     "circumference ~ top / (1 + exp((middle - age) / width))",
    ...     parameters={"top": "1 + (1 | tree)", "middle": "1", "width": "1"},
    ...     start={"top": 200, "middle": 700, "width": 350},
    ... ).fit(trees)
    >>> model.coef_.round(1)
    array([192.1, 727.9, 348.1])
    """

    # These arguments of a linear predictor have no meaning for a curve.
    link, alpha, criterion = None, 0.0, "ml"

    def __init__(
        self,
        formula: str,
        *,
        parameters: Mapping[str, str],
        start: Mapping[str, float],
        family: str | Family = "gaussian",
        dispersion: str | None = None,
        effect_distribution: Any = None,
        missing: str = "raise",
        handle_unknown: str = "error",
        n_quadrature_points: int | str = "auto",
        tol: float = 1e-10,
        max_iter: int = 500,
        warm_start: bool = False,
        store_data: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.formula = formula
        self.parameters = parameters
        self.start = start
        self.family = family
        self.dispersion = dispersion
        self.effect_distribution = effect_distribution
        self.missing = missing
        self.handle_unknown = handle_unknown
        self.n_quadrature_points = n_quadrature_points
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.store_data = store_data
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # on data that follow another curve
        return tags

    def _check_arguments(self) -> None:
        super()._check_arguments()
        parameters, start = self.parameters, self.start
        pairs = parameters.items() if isinstance(parameters, Mapping) else ()
        if not (pairs and all(isinstance(text, str) for p in pairs for text in p)):
            raise ValueError(
                "parameters must be a dict from each parameter's name to its formula, "
                f"such as {{'top': '1 + (1 | g)', 'rate': '1'}}; got {parameters!r}."
            )
        if "dispersion" in parameters:
            raise ValueError("The name 'dispersion' is the family's. Choose another.")
        if not isinstance(start, Mapping):
            raise ValueError(f"start must be a dict of numbers; got {start!r}.")
        if lacking := [name for name in parameters if name not in start]:
            raise ValueError(f"start lacks {listing(lacking)}. A rough value will do.")
        for name, value in start.items():
            if name not in parameters:
                raise ValueError(
                    f"start has {name!r}, which parameters lacks. Give it a formula "
                    "there, such as '1'."
                )
            if not (isinstance(value, Real) and np.isfinite(float(value))):
                raise ValueError(
                    f"start[{name!r}] must be one finite number; got {value!r}."
                )

    def _extensions(self, family: Family) -> Extensions:
        if not (curve := split_sides(self.formula)[1].strip()):
            raise ValueError("formula needs a curve, as in 'y ~ a * exp(-b * time)'.")
        if Distribution.of(family).has_invalid_range:
            raise ValueError(
                f"The curve gives the mean itself, so the link of {family} has no "
                "meaning. Leave it out."
            )
        own = super()._extensions(family)
        return replace(own, parameters=self.parameters, curve=curve)

    def _read_training(
        self, X: Any, given: Input, family: Family, *, binary: bool
    ) -> Design:
        require_fixed_order(vars(given))
        design = read_training_design(
            Frame(X, type(self).__name__),
            given,
            f"{split_sides(self.formula)[0]}~ 1",
            family,
            binary=binary,
            leniency=self._leniency(),
            extensions=self._extensions(family),
        )
        columns: Any = design.columns
        return replace(design, columns=replace(columns, formula=self.formula))

    @single_threaded_blas()
    def _run(self, design: Design, previous: FittedModel | None) -> FittedModel:
        settings = Settings(
            tol=self.tol,
            max_iter=self.max_iter,
            verbose=self.verbose,
            n_points=read_points(self.n_quadrature_points),
            n_jobs=self.n_jobs,
        )
        start = {name: float(self.start[name]) for name in self.parameters}
        starts = find_curve_starts(design, np.array([*start.values()]))
        warm = previous if isinstance(previous, CompositeFit) else None
        try:
            fitted = fit_composite(design, settings, warm, starts)
        except ValueError as error:
            if "likelihood is not finite" not in str(error):
                raise
            raise ValueError(
                f"From start={start}, the likelihood is not finite. The best effects "
                "of some group may lie where the curve has no valid mean. Write a "
                "parameter that must be positive as exp(a), or change start."
            ) from None
        # A poor start may end where the curve is flat, or never arrive.
        advice = f" With a curve, also try other values than start={start}."
        findings = tuple(
            replace(each, message=each.message + advice)
            if (each.kind == "convergence" and not fitted.diagnostics.no_maximum)
            or "do not determine" in each.message
            else each
            for each in fitted.diagnostics.findings
        )
        return replace(
            fitted, diagnostics=replace(fitted.diagnostics, findings=findings)
        )
