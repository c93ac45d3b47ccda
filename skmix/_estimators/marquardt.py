"""The Marquardt-Levenberg optimizer as users see it."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from skmix._estimators.protocols import TOLERANCES, is_gaussian_process, read_scipy_call
from skmix._inference.optimizer_result import MarquardtLevenbergResult, make_result
from skmix._inference.own_likelihood import OWN_FUNCTION
from skmix._solvers.marquardt.descent import (
    Descent,
    Iterate,
    Outcome,
    Status,
    Tolerances,
)
from skmix._solvers.problem import (
    Problem,
    read_fixed,
    read_names,
    read_points,
    read_problem,
)
from skmix._utils import arguments
from skmix._utils.docstrings import documented
from skmix._utils.messages import warn
from skmix._utils.public import public
from skmix._utils.typing import Floats
from skmix._utils.workers import Workers


@public
class MarquardtLevenberg(BaseEstimator):
    """A damped Newton optimizer that reports success only at a strict local optimum.

    Each iteration inflates the Hessian's diagonal until it is positive definite,
    and searches along the step if the full one fails [1]_. Derivatives that are
    not given come from finite differences, in parallel. No step and no stopping
    rule depends on the parameters' units.

    An instance also serves as ``method=`` of `scipy.optimize.minimize`, and as
    ``optimizer=`` of ``AGHQLogisticMixedModel``, ``AGHQMixedRegressor`` and
    scikit-learn's Gaussian processes.

    Parameters
    ----------
    max_iter : int, default=500
        The limit on iterations from each start.
    tol_params : float, default=1e-4
        The limit on the last step's sum of squares, with each parameter in units of
        its standard error given the others.
    tol_objective : float, default=1e-4
        The limit on the last change in the objective.
    tol_rdm : float, default=1e-4
        The limit on the relative distance to the optimum (RDM), ``g' inv(H) g / m`` for
        the gradient g, the Hessian H and m parameters. For a log-likelihood it is the
        squared ratio of the numerical error to the statistical one. Success needs all
        three limits met.
    n_jobs : int, default=None
        The number of joblib workers for finite differences, or for the starts if
        there are several. It pays when an evaluation takes a millisecond or more.
        It never changes the result; to ensure that, the linear algebra library is held
        to one thread.
    verbose : int, default=0
        If positive, print each iteration, or each start if there are several.
    random_state : int, RandomState instance or None, default=None
        Seeds the points to try when the objective is not finite at a start. None draws
        the same points every time.

    References
    ----------
    .. [1] V. Philipps, B. P. Hejblum, M. Prague, D. Commenges and C. Proust-Lima,
       "Robust and efficient optimization using a Marquardt-Levenberg algorithm
       with R package marqLevAlg", 2021.

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> from skmix import MarquardtLevenberg
    >>> result = MarquardtLevenberg().minimize(rosen, [-1.2, 1.0])
    >>> result.success, result.x.round(3)
    (True, array([1., 1.]))
    """

    def __init__(
        self,
        *,
        max_iter: int = 500,
        tol_params: float = 1e-4,
        tol_objective: float = 1e-4,
        tol_rdm: float = 1e-4,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self.max_iter = max_iter
        self.tol_params = tol_params
        self.tol_objective = tol_objective
        self.tol_rdm = tol_rdm
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    @documented(OWN_FUNCTION)
    def minimize(
        self,
        fun: Callable,
        x0: ArrayLike,
        args: Any = (),
        jac: Callable | bool | None = None,
        hess: Callable | None = None,
        bounds: Any = None,
        fixed: Any = None,
        names: Sequence[str] | None = None,
        callback: Callable | None = None,
    ) -> MarquardtLevenbergResult:
        """Find a local minimum.

        Parameters
        ----------
        fun : callable
            ``fun(x, *args)`` returns a number. Where that is not finite the step is
            shortened, or follows the edge of the region where it is finite. An
            exception in ``fun`` is not caught.
        x0 : array-like of shape (n_params,) or (n_starts, n_params)
            The start. With several, each is run and the best result returned.
        args : tuple, default=()
            Further arguments of ``fun``, ``jac`` and ``hess``.
        jac : callable or True, default=None
            The gradient. True means that ``fun`` returns the value and the gradient.
        hess : callable, default=None
            The Hessian.
        fixed : list of str or int, or boolean mask, default=None
            The parameters to hold at their starting values.
        callback : callable, default=None
            Called after each iteration as ``callback(x)``, or with an
            ``OptimizeResult`` if its one argument is named ``intermediate_result``.
            It may raise ``StopIteration``. Starts then run one after another.

        Returns
        -------
        MarquardtLevenbergResult
            A SciPy ``OptimizeResult``. A search that fails also raises
            ``ConvergenceWarning``.
        """
        return self._run(1.0, fun, x0, args, jac, hess, bounds, fixed, names, callback)

    def maximize(
        self,
        fun: Callable,
        x0: ArrayLike,
        args: Any = (),
        jac: Callable | bool | None = None,
        hess: Callable | None = None,
        bounds: Any = None,
        fixed: Any = None,
        names: Sequence[str] | None = None,
        callback: Callable | None = None,
    ) -> MarquardtLevenbergResult:
        """Find a local maximum. The arguments and the result are as for `minimize`."""
        return self._run(-1.0, fun, x0, args, jac, hess, bounds, fixed, names, callback)

    def __call__(
        self,
        fun: Callable,
        x0: ArrayLike,
        args: Any = (),
        *,
        hessp: Callable | None = None,
        constraints: Any = (),
        tol: float | None = None,
        **options: Any,
    ) -> Any:
        """Minimise on behalf of ``scipy.optimize.minimize(..., method=self)``.

        SciPy's ``tol`` sets all three tolerances. Its ``options`` may hold
        ``maxiter``, ``disp``, ``fixed``, ``names`` and any argument of this class.
        Others are ignored with an ``OptimizeWarning``. A start outside the bounds is
        clipped.

        Called as the ``optimizer`` of a scikit-learn Gaussian process, it uses the
        exact gradient and returns only the best point and its value.
        """
        if is_gaussian_process(fun, options):
            result = self(fun, x0, args, jac=True, **options)
            return result.x, result.fun
        settings, arguments = read_scipy_call(
            fun, x0, constraints, tol, {"hessp": hessp, **options}, self.get_params()
        )
        return clone(self).set_params(**settings).minimize(args=args, **arguments)

    def lower(self) -> str:
        """Return SciPy's name for a custom method, which `shgo` asks of any method."""
        return "_custom"

    def __getstate__(self) -> dict[str, Any]:
        # Without scikit-learn's version stamp, which would warn after an upgrade.
        return dict(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)

    def _run(
        self,
        sign: float,
        fun: Any,
        x0: Any,
        args: Any,
        jac: Any,
        hess: Any,
        bounds: Any,
        fixed: Any,
        names: Any,
        callback: Any,
    ) -> MarquardtLevenbergResult:
        tolerances = read_tolerances(self)
        starts = np.atleast_2d(read_points(x0, "x0", max_ndim=2))
        names = read_names(names, starts.shape[1])
        problem = read_problem(fun, jac, hess, args, sign, bounds, starts, names)
        held = read_fixed(fixed, names)
        if not (callback is None or callable(callback)):
            raise ValueError(f"callback must be callable; got {callback!r}.")
        rng = check_random_state(0 if self.random_state is None else self.random_state)
        runs = list(zip(starts, rng.randint(2**31 - 1, size=len(starts)), strict=True))

        outcomes: list[Outcome] = []
        with Workers(problem, self.n_jobs) as workers:
            descend = partial(_descend, tolerances=tolerances, fixed=held)
            if len(runs) > 1 and callback is None:
                finished = workers.stream(descend, runs)
            else:
                watch = partial(_watch, sign, self.verbose, callback)
                descend = partial(descend, problem, mapper=workers.map, watch=watch)
                finished = map(descend, runs)
            for outcome in finished:
                outcomes.append(outcome)
                if self.verbose and len(runs) > 1:
                    print(
                        f"start {len(outcomes)} of {len(runs)}  objective "
                        f"{sign * outcome.path[-1].value:.10g}  status {outcome.status}"
                    )
                if outcome.status == Status.STOPPED:
                    break

        best = _best(outcomes, tolerances)
        result = make_result(
            best, outcomes, _hold(problem, held, best.path[0].x), names, self.verbose
        )
        if best.status not in (Status.CONVERGED, Status.STOPPED):
            warn(result.message, ConvergenceWarning)
        return result


def read_tolerances(optimizer: MarquardtLevenberg) -> Tolerances:
    """Check an optimizer's arguments, and return those that end a search."""
    arguments.check_integer(optimizer.max_iter, "max_iter", 1)
    for name in TOLERANCES:
        arguments.check_positive(getattr(optimizer, name), name)
    arguments.check_n_jobs(optimizer.n_jobs)
    arguments.check_verbose(optimizer.verbose)
    return Tolerances(
        optimizer.tol_params,
        optimizer.tol_objective,
        optimizer.tol_rdm,
        optimizer.max_iter,
    )


def _hold(problem: Problem, fixed: np.ndarray, x: Floats) -> Problem:
    lower, upper = (np.where(fixed, x, end) for end in (problem.lower, problem.upper))
    return replace(problem, lower=lower, upper=upper)


def _descend(
    problem: Problem,
    run: tuple[Floats, int],
    *,
    tolerances: Tolerances,
    fixed: np.ndarray,
    **hooks: Any,
) -> Outcome:
    return Descent(_hold(problem, fixed, run[0]), tolerances, **hooks).run(*run)


def _watch(
    sign: float, verbose: int, callback: Callable | None, path: list[Iterate]
) -> bool:
    last, n_iter = path[-1], len(path) - 1
    if verbose:
        print(
            f"iteration {n_iter:3d}  objective {sign * last.value:.10g}  changes "
            f"{last.params_change:.1e} {last.objective_change:.1e}  RDM {last.rdm:.1e}"
        )
    if callback is None or n_iter == 0:
        return False
    try:
        if _wants_result(callback):
            x, value = last.x.copy(), sign * last.value
            so_far = OptimizeResult(x=x, fun=value, nit=n_iter, rdm=last.rdm)
            callback(intermediate_result=so_far)
        else:
            callback(last.x.copy())
    except StopIteration:
        return True
    return False


def _wants_result(callback: Callable) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a builtin without a signature
        return False


def _best(outcomes: list[Outcome], tolerances: Tolerances) -> Outcome:
    """Return the lowest run; a converged one wins a tie within the tolerance."""

    def rank(outcome: Outcome) -> float:
        value = np.nan_to_num(outcome.path[-1].value, nan=np.inf)
        return value + tolerances.objective * (outcome.status != Status.CONVERGED)

    return min(outcomes, key=rank)
