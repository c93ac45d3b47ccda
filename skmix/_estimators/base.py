"""The base of every estimator: it exposes one `FittedModel` as fitted attributes."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from skmix._estimators.reporting import TablesMixin
from skmix._inference.confidence import confidence_intervals
from skmix._inference.intervals import ConfidenceIntervals
from skmix._inference.overdispersion import check_overdispersion
from skmix._inference.prediction import check_link, prediction_interval
from skmix._inference.request import Request
from skmix._inference.residuals import residuals
from skmix._inference.summary import information_criteria, summarise
from skmix._inference.variances import without_rows
from skmix._model.design import Design
from skmix._model.diagnostics import check_labels, check_levels, check_response
from skmix._model.fitted import FittedModel
from skmix._model.formula.rows import NoRowsError
from skmix._model.frame import Frame
from skmix._model.predictor import Predictor
from skmix._model.reading import NO_RESPONSE, Input
from skmix._model.row_order import require_fixed_order
from skmix._saving.state import dump_state, load_state
from skmix._utils import arguments
from skmix._utils.summary import Summary
from skmix._utils.typing import Floats
from skmix.families import Family

_Fitted = TypeVar("_Fitted", bound=FittedModel)

_EFFECTS = ("posterior", "mode", "marginal", "zero")
_FLAGS = (
    "row_effects",
    "store_data",
    "warm_start",
    "fit_intercept",
    "random_intercept",
)
ROUTED = ("fit", "predict", "predict_proba", "decision_function", "score")


class MixedModel(TablesMixin, BaseEstimator, Generic[_Fitted]):
    """What all of skmix's estimators have in common."""

    tol: float
    max_iter: int
    n_jobs: int | None
    verbose: int
    store_data: bool
    _fit_record: _Fitted

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str = "rvm",
        parameters: Any = None,
        function: Callable[[Floats], ArrayLike] | None = None,
        n_jobs: int | None = None,
        n_resamples: int = 1000,
        random_state: Any = None,
    ) -> ConfidenceIntervals:
        """Compute confidence intervals for the parameters, or for a function of them.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the confidence level.
        method : {"rvm", "profile", "wald", "bootstrap"}, default="rvm"
            - ``"rvm"`` or ``"profile"``: the profile likelihood, by the robust
              Venzon-Moolgavkar (RVM) method. It needs ``store_data=True``.
            - ``"wald"``: the estimate plus or minus a multiple of its standard error,
              on the log scale for a variance. It fails for a variance that is estimated
              as 0.
            - ``"bootstrap"``: percentiles of refits to responses simulated from the
              fit. It needs ``store_data=True``.
        parameters : list of str or int, default=None
            Names from ``param_names_``, or positions in it. None means all.
        function : callable, default=None
            Maps a vector ordered as ``params_`` to a number or a vector. There is
            then an interval for each element, as for a pointwise confidence band.
        n_jobs : int, default=None
            The number of joblib workers; by default the estimator's own ``n_jobs``.
            It never changes the result.
        n_resamples : int, default=1000
            The number of bootstrap refits.
        random_state : int, RandomState instance or None, default=None
            Seeds the bootstrap.

        Returns
        -------
        ConfidenceIntervals
            The intervals, with a status for each end.
        """
        fitted, n_jobs = fitted_model(self), self.n_jobs if n_jobs is None else n_jobs
        estimate = fitted.parameters.names, fitted.parameters.values
        request = Request.read(*estimate, alpha, parameters, function, n_jobs)
        return confidence_intervals(
            fitted, request, method, n_resamples, random_state, self.verbose
        )

    def summary(
        self, *, feature_names: Sequence[str] | None = None, df: str = "auto"
    ) -> Summary:
        """Report the fit: its estimates, their tests and intervals, and any warnings.

        Parameters
        ----------
        feature_names : list of str, default=None
            A name to show for each column of X, for a model fitted on an array.
        df : {"auto", "satterthwaite", "kenward-roger", "normal"}, default="auto"
            As for `coef_table`.

        Returns
        -------
        Summary
            A report that prints as text and renders as HTML in a notebook.
        """
        return summarise(fitted_model(self), feature_names, df)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = dict(self.__dict__)
        if "_fit_record" in state:
            # Loading rebuilds the fitted attributes, so save only those that changed.
            for name, value in self._attributes(self._fit_record).items():
                if name in state and _unchanged(state[name], value):
                    del state[name]
        # Requests for metadata are saved as plain data, which any release can open.
        if stored := [k for k, v in state.items() if isinstance(v, MetadataRequest)]:
            state = {name: state[name] for name in state if name not in stored}
            routing = BaseEstimator.get_metadata_routing(self)
            methods = (m for m in ROUTED if hasattr(self, f"set_{m}_request"))
            state["_requests"] = {
                m: dict(getattr(routing, m).requests) for m in methods
            }
        return dump_state(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An argument that is newer than the pickle takes its default.
        signature = inspect.signature(type(self)).parameters.values()
        state = {
            a.name: a.default for a in signature if a.default is not a.empty
        } | load_state(state)
        fitted, requests = state.pop("_fit_record"), state.pop("_requests", {})
        if fitted is not None:
            self.__dict__.update(self._attributes(fitted), _fit_record=fitted)
        self.__dict__.update(state)
        with config_context(enable_metadata_routing=True):
            for method, aliases in requests.items():
                getattr(self, f"set_{method}_request")(**aliases)

    @abstractmethod
    def _run(self, design: Design, previous: _Fitted | None) -> _Fitted:
        """Fit a design. ``previous`` is the last fit under warm_start, or None."""

    @abstractmethod
    def _read_training(
        self, X: Any, given: Input, family: Family, *, binary: bool
    ) -> Design:
        """Give the columns their roles, and read the training rows."""

    @abstractmethod
    def _read(
        self, frame: Frame, given: Input, fitted: _Fitted, **needs: bool
    ) -> Design:
        """Read new rows in the same way as the training rows."""

    def _fit(
        self, X: Any, given: Input, family: Family, *, binary: bool = False
    ) -> Self:
        """Fit, and change the estimator only once nothing more can fail."""
        self._check_arguments()
        last = self.__dict__.get("_fit_record")
        design = self._read_training(X, given, family, binary=binary)
        fitted = self._run(design, last if getattr(self, "warm_start", False) else None)
        findings = (
            *check_labels(design),
            *check_levels(design),
            *check_response(design),
            *fitted.diagnostics.findings,
            *check_overdispersion(fitted),
            *check_link(fitted),
        )
        fitted = replace(
            fitted, diagnostics=replace(fitted.diagnostics, findings=findings)
        )
        fitted = (
            fitted if self.store_data and not design.remote else without_rows(fitted)
        )
        for finding in findings:
            finding.warn()
        for name in [] if last is None else self._attributes(last):
            self.__dict__.pop(name, None)
        self.__dict__.update(self._attributes(fitted), _fit_record=fitted)
        return self

    def _configured(self) -> _Fitted:
        """Return the `FittedModel`, updated with any attributes set since the fit."""
        return self._fit_record.configured(vars(self))

    def _check_arguments(self) -> None:
        for name in filter(vars(self).__contains__, _FLAGS):
            arguments.check_flag(getattr(self, name), name)
        arguments.check_positive(self.tol, "tol")
        arguments.check_integer(self.max_iter, "max_iter", 1)
        arguments.check_n_jobs(self.n_jobs)
        arguments.check_verbose(self.verbose)

    def _attributes(self, fitted: _Fitted) -> dict[str, Any]:
        """Return the public fitted attributes."""
        columns = fitted.columns
        parameters = fitted.parameters
        names = {"feature_names_in_": np.array(columns.names, dtype=object)}
        return (names if columns.named else {}) | {
            "n_features_in_": len(columns.names),
            **self._coefficients(fitted),
            "param_names_": parameters.names,
            "params_": parameters.values,
            "params_covariance_": parameters.covariance,
            "standard_errors_": np.sqrt(np.diag(parameters.covariance)),
            "log_likelihood_": fitted.log_likelihood,
            **dict(zip(("aic_", "bic_"), information_criteria(fitted), strict=True)),
            "converged_": fitted.diagnostics.converged,
            "singular_": fitted.diagnostics.singular,
            "n_iter_": fitted.diagnostics.n_iter,
        }

    def _coefficients(self, fitted: _Fitted) -> dict[str, Any]:
        """Return ``intercept_`` and ``coef_``."""
        columns, parameters = fitted.columns, fitted.with_intercept().parameters
        values = parameters.values[parameters.block("fixed")]
        return {
            "intercept_": float(values[0]) if columns.intercept else 0.0,
            "coef_": columns.per_column(values[int(columns.intercept) :]),
        }

    def _predictor(self, X: Any, given: Input, effects: str) -> Predictor:
        design = read_rows(self, X, given, **self._needs(effects))
        return fitted_model(self).predictor(design, effects)

    def _needs(self, effects: str) -> dict[str, bool]:
        """Tell what a prediction must read."""
        arguments.check_option(effects, "effects", _EFFECTS)
        fitted = fitted_model(self)
        # With the identity link, the mean does not depend on the effects' variance.
        spread = (
            effects in ("posterior", "marginal") and not fitted.distribution.is_normal
        )
        return {
            "effects": fitted.uses_groups(effects),
            "spread": spread,
            "noise": False,
        }

    def _predict_interval(
        self, X: Any, given: Input, alpha: float, kind: str, shape: tuple[int, ...] = ()
    ) -> Floats:
        arguments.check_interval(alpha, kind)
        compute = partial(prediction_interval, alpha=alpha, kind=kind)
        return self._each_row(
            X, given, compute, (*shape, 2), noise=kind == "observation"
        )

    def _residuals(self, X: Any, given: Input, kind: str, random_state: Any) -> Floats:
        rng = arguments.read_generator(random_state)
        compute = partial(residuals, kind=kind, rng=rng)
        return self._each_row(X, given, compute, noise=kind != "response")

    def _simulate(self, X: Any, given: Input, random_state: Any) -> Floats:
        rng = arguments.read_generator(random_state)
        return self._each_row(X, given, lambda fitted, rows: fitted.simulate(rows, rng))

    def _each_row(
        self,
        X: Any,
        given: Input,
        compute: Callable[[_Fitted, Design], Floats],
        shape: tuple[int, ...] = (),
        **needs: bool,
    ) -> Floats:
        """Return a result for each row of X, which is NaN if the row is left out."""
        try:
            design = read_rows(self, X, given, **needs)
        except NoRowsError as error:
            return np.full((error.n_rows, *shape), np.nan)
        values = compute(fitted_model(self), design)
        if design.kept is None:
            return values
        padded = np.full((len(design.kept), *shape), np.nan)
        padded[design.kept] = values
        return padded


def fitted_model(estimator: MixedModel[_Fitted]) -> _Fitted:
    """Return an estimator's `FittedModel`, with any attributes set since the fit."""
    check_is_fitted(estimator)
    return estimator._configured()


def read_rows(estimator: MixedModel, X: Any, given: Input, **needs: bool) -> Design:
    """Read new rows in the same way as a fitted estimator read its training rows."""
    fitted, frame = fitted_model(estimator), Frame(X, type(estimator).__name__)
    require_fixed_order(vars(given))
    design = estimator._read(frame, given, fitted, **needs)
    for finding in [] if given.y is NO_RESPONSE else check_labels(design):
        finding.warn()
    return design


def _unchanged(present: Any, published: Any) -> bool:
    if isinstance(present, dict) and isinstance(published, dict):
        pairs = zip(present.values(), published.values(), strict=False)
        return list(present) == list(published) and all(_unchanged(*p) for p in pairs)
    floats = isinstance(published, np.ndarray) and published.dtype.kind == "f"
    return present is published or (
        type(present) is type(published)
        and np.array_equal(present, published, equal_nan=floats)
    )
