"""The base of every estimator: reading input, publishing a fit, and reporting it."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmix import _arguments
from skmix._estimator.columns import Columns, Rows
from skmix._estimator.doubts import Doubts
from skmix._estimator.groups import match_groups
from skmix._estimator.sample import Sample
from skmix._estimator.scaling import Scaling
from skmix._estimator.state import dump_state, load_state
from skmix._estimator.table import Table
from skmix._estimator.terms import Terms
from skmix._messages import warn
from skmix._summary import Summary
from skmix._summary import Table as SummaryTable
from skmix._threads import single_threaded_blas
from skmix._typing import Floats, Ints, Mask
from skmix.exceptions import GroupsWarning
from skmix.intervals._bootstrap import Resampler, bootstrap
from skmix.intervals._request import Request
from skmix.intervals._result import ConfidenceIntervals
from skmix.intervals._wald import NormalApproximation

Description: TypeAlias = tuple[str, dict[str, str], list[SummaryTable], list[str]]

_EFFECTS = ("posterior", "mode", "marginal", "zero")
_METHODS_WITH_GROUPS = ("fit", "predict", "predict_proba", "decision_function", "score")
_HOW_TO_PASS_GROUPS = (
    "To give groups, name their column of X with group_column=, or pass groups=."
)


class MixedModel(BaseEstimator, ABC):
    """What all of skmix's estimators have in common."""

    group_column: Any
    row_effects: bool
    tol: float
    max_iter: int
    n_jobs: int | None
    verbose: int
    store_data: bool

    # scikit-learn 1.6's default scorer reads this, and not `get_metadata_routing`.
    __metadata_request__score: ClassVar = {"groups": True}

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
        method : {"rvm", "wald", "bootstrap"}, default="rvm"
            - ``"rvm"``: the profile likelihood, by the robust Venzon-Moolgavkar
              method. It needs ``store_data=True``.
            - ``"wald"``: the estimate plus or minus a multiple of its standard error,
              on the log scale for a variance. It fails for a variance on its boundary.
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
        check_is_fitted(self)
        _arguments.check_option(method, "method", ["rvm", "wald", "bootstrap"])
        n_jobs = self.n_jobs if n_jobs is None else n_jobs
        request = Request.read(
            self.param_names_, self.params_, alpha, parameters, function, n_jobs
        )
        if method == "wald":
            return self._normal_approximation().answer(request)
        if method == "rvm":
            return self._profile_intervals(request)
        _arguments.check_integer(n_resamples, "n_resamples", 2)
        resampler, wald = self._resampler(), self._normal_approximation()
        return bootstrap(
            resampler, wald, request, n_resamples, random_state, self.verbose
        )

    def summary(self, *, feature_names: Sequence[str] | None = None) -> Summary:
        """Report the fit: its estimates, their Wald intervals, and any doubts.

        Parameters
        ----------
        feature_names : list of str, default=None
            A name to show for each column of X, for a model fitted on an array.

        Returns
        -------
        Summary
            A report that prints as text and renders as HTML in a notebook.
        """
        check_is_fitted(self)
        facts = {
            "Rows": f"{self._total_weight:,.10g}",
            "Groups": f"{len(self.groups_):,}",
            "Log-likelihood": f"{self.log_likelihood_:.3f}",
            "AIC": f"{self.aic_:.2f}",
            "BIC": f"{self.bic_:.2f}",
            "Converged": "yes" if self.converged_ else "NO",
        }
        wald = self._normal_approximation()
        if feature_names is not None:
            if len(feature_names) != self.n_features_in_:
                raise ValueError(
                    f"feature_names must name all {self.n_features_in_} columns of X; "
                    f"got {len(feature_names)} names."
                )
            columns = replace(self._columns, names=list(map(str, feature_names)))
            wald = replace(wald, names=self._parameter_names(columns.feature_names))
        title, more_facts, tables, notes = self._describe(wald)
        warnings = [f"Warning: {message}" for message in self._warnings]
        return Summary(title, facts | more_facts, tables, notes + warnings)

    def get_metadata_routing(self) -> Any:
        """Get the metadata routing of this estimator.

        Unless a ``set_*_request`` method has said otherwise, ``groups`` is requested
        when there is no ``group_column`` and declined when there is one, so that
        groups meant for a splitter do no harm.

        Returns
        -------
        MetadataRequest
            The routing information.
        """
        routing = super().get_metadata_routing()
        for method in _METHODS_WITH_GROUPS:
            request = getattr(routing, method)
            asked = request.requests.get("groups", False)
            if asked is None or (asked is True and method == "score"):
                request.add_request(param="groups", alias=self.group_column is None)
        return routing

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return dump_state(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An argument that is newer than the pickle takes its default.
        arguments = inspect.signature(type(self)).parameters.values()
        defaults = {a.name: a.default for a in arguments if a.default is not a.empty}
        self.__dict__.update(defaults | load_state(state))

    @abstractmethod
    def _parameter_names(self, feature_names: list[str]) -> list[str]:
        """Return what ``param_names_`` would be for features of these names."""

    @abstractmethod
    def _describe(self, wald: NormalApproximation) -> Description:
        """Return the summary's title, further facts, tables and notes."""

    @abstractmethod
    def _profile_intervals(self, request: Request) -> ConfidenceIntervals:
        """Profile the likelihood of the training rows."""

    @abstractmethod
    def _resampler(self) -> Resampler:
        """Return a function from a seed to the parameters of one bootstrap refit."""

    @abstractmethod
    def _mark_terms(self, sample: Sample) -> Terms:
        """Return what a likelihood-ratio test must know of the fit."""

    @property
    @abstractmethod
    def _fixed_scaling(self) -> Scaling:
        """The scaling of the intercept and the features."""

    @property
    def _terms(self) -> Terms:
        return self._marked or self._mark_terms(self._training_sample("The test"))

    def _converged_log_likelihood(self, X: Any, y: Any, **metadata: Any) -> float:
        """Return ``log_likelihood``, free of any error of approximation."""
        return float(self.log_likelihood(X, y, **metadata))

    def _training_sample(self, purpose: str) -> Sample:
        check_is_fitted(self)
        if self._sample is None:
            raise ValueError(
                f"{purpose} needs the training rows, which store_data=False did not "
                "keep. Refit with store_data=True; Wald intervals need no rows."
            )
        return self._sample

    @contextmanager
    def _fitting(self, *, small_matrices: bool = True) -> Iterator[None]:
        """Check the arguments, and undo a fit that fails or is interrupted."""
        self._check_arguments()
        before = dict(self.__dict__)
        try:
            with single_threaded_blas() if small_matrices else nullcontext():
                yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _check_arguments(self) -> None:
        _arguments.check_flag(self.row_effects, "row_effects")
        _arguments.check_flag(self.store_data, "store_data")
        _arguments.check_positive(self.tol, "tol")
        _arguments.check_integer(self.max_iter, "max_iter", 1)
        _arguments.check_n_jobs(self.n_jobs)
        _arguments.check_verbose(self.verbose)
        if self.row_effects and self.group_column is not None:
            raise ValueError(
                "row_effects=True makes each row a group, so group_column must be None."
            )

    def _read_training_rows(self, X: Any, groups: Any) -> Rows:
        if self.row_effects and groups is not None:
            raise ValueError(
                "row_effects=True makes each row a group, so groups must be None."
            )
        table = Table(self, X, reset=True)
        self._columns = Columns.assign(table, vars(self))
        return self._columns.read(table, groups)

    def _read_rows(self, X: Any, groups: Any, *, needs_groups: bool) -> Rows:
        check_is_fitted(self)
        rows = self._columns.read(Table(self, X, reset=False), groups)
        if needs_groups and self._grouped and rows.labels is None:
            warn(
                "The model was fitted with groups= but got none here, so each row "
                "counts as an unseen group. Scorers and cross_val_predict do not pass "
                "groups on: put them in a column of X and name it with group_column=.",
                GroupsWarning,
            )
        return rows

    def _read_rows_to_predict(
        self, X: Any, groups: Any, effects: str
    ) -> tuple[Rows, Ints]:
        """Return the rows, and the position in ``groups_`` of each, or -1."""
        _arguments.check_option(effects, "effects", _EFFECTS)
        conditional = effects in ("posterior", "mode")
        rows = self._read_rows(X, groups, needs_groups=conditional)
        if conditional and self._grouped and rows.labels is not None:
            return rows, match_groups(rows.labels, self.groups_)
        return rows, np.full(len(rows.features), -1)

    def _groups_to_score(self, groups: Any) -> Any:
        """Drop groups that were routed here in spite of a group column."""
        routed = get_config()["enable_metadata_routing"]
        return None if routed and self.group_column is not None else groups

    def _check_grouping(
        self, sample: Sample, doubts: Doubts, *, identified: bool
    ) -> None:
        """Warn of missing groups, and of groups that cannot show a random effect."""
        if not identified:
            message = (
                "Each group is a single row, which cannot show a random effect, so the "
                "fit is an ordinary regression with a variance of 0."
            )
            if not sample.grouped:
                message = f"No groups were given. {message} {_HOW_TO_PASS_GROUPS}"
        elif not (sample.grouped or self.row_effects):
            message = (
                f"No groups were given, so each row is a group. {_HOW_TO_PASS_GROUPS} "
                "If one group a row is what you want, set row_effects=True."
            )
        else:
            return
        doubts.warnings.append((message, GroupsWarning))

    def _publish(
        self,
        sample: Sample,
        doubts: Doubts,
        *,
        values: Floats,
        covariance: Floats,
        positive: Mask,
        log_likelihood: float,
        n_free: int,
    ) -> None:
        """Set the fitted attributes that every estimator has, and warn."""
        missing = doubts.no_error | doubts.no_error[:, None]
        self.param_names_ = doubts.names
        self.params_ = values
        self.params_covariance_ = np.where(missing, np.nan, covariance)
        self.standard_errors_ = np.sqrt(np.diag(self.params_covariance_))
        self.groups_ = sample.labels
        self._total_weight = float(sample.weights.sum())
        self.log_likelihood_ = log_likelihood
        self.aic_ = 2 * n_free - 2 * log_likelihood
        self.bic_ = float(np.log(self._total_weight)) * n_free - 2 * log_likelihood
        self._n_free, self._grouped = n_free, sample.grouped
        self._positive, self._unbounded = positive, doubts.unbounded
        self._sample = sample if self.store_data else None
        self._marked = None if self.store_data else self._mark_terms(sample)
        self._warnings = [message for message, _ in doubts.warnings]
        for message, category in doubts.warnings:
            warn(message, category)

    def _without_profile(self, request: Request) -> ConfidenceIntervals:
        """Answer for a fit that is no maximum, as Wald's statuses say."""
        return replace(self._normal_approximation().answer(request), method="rvm")

    def _normal_approximation(self) -> NormalApproximation:
        return NormalApproximation(
            self.param_names_,
            self.params_,
            self.params_covariance_,
            self._positive,
            self._unbounded,
        )
