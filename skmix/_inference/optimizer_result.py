"""The optimizer's result: SciPy's record, with the inference that goes with it."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import astuple
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from skmix._inference.intervals import ConfidenceIntervals
from skmix._inference.own_likelihood import OWN_FUNCTION, function_profile
from skmix._inference.profile import profile_intervals
from skmix._inference.request import Request
from skmix._inference.wald import NormalApproximation
from skmix._solvers.marquardt.descent import Outcome, Status
from skmix._solvers.noise import is_coarse
from skmix._solvers.problem import Problem
from skmix._utils.arguments import check_option
from skmix._utils.docstrings import documented
from skmix._utils.messages import listing
from skmix._utils.public import public
from skmix._utils.summary import Summary
from skmix._utils.typing import Floats

_HISTORY = ("x", "fun", "params_change", "objective_change", "rdm")
_MESSAGES = {
    Status.CONVERGED: "Converged: the parameters, the objective and the relative "
    "distance to the optimum all met their tolerances.",
    Status.ITERATION_LIMIT: "The limit on iterations was reached. Increase max_iter "
    "or try another start; a parameter may be running off to infinity.",
    Status.SINGULAR: "The Hessian is singular in {flat}: the objective stopped "
    "improving, but has no quadratic optimum in that direction. Those parameters may "
    "be redundant or infinite, or the objective not smooth. Fix or bound some of them.",
    Status.STALLED: "No step improves the objective, but the derivatives say that "
    "this is not an optimum. The objective may be unbounded, noisy or not smooth, the "
    "tolerances too small, or jac or hess wrong. Give any limits as bounds.",
    Status.NOT_FINITE: "The objective or its derivatives are not finite at the start, "
    "nor at any point tried nearby. Give another start.",
    Status.STOPPED: "The callback stopped the search.",
}
_ON_EDGE = (
    "The best point lies on the edge of the region where the objective is finite, "
    "and that edge constrains {held}. No step along or away from the edge improves "
    "it. The gradient is not 0 there, so there are no standard errors: use conf_int(). "
    "If the edge is a fixed limit, give it as a bound."
)
_NOISY = " The objective's values have a rounding error of about {noise:.0e}."
# Less noise than this has no bearing on the default tolerances.
_WORTH_MENTION = 1e-6


@public
class MarquardtLevenbergResult(OptimizeResult):
    """What `MarquardtLevenberg` found.

    Attributes
    ----------
    x : ndarray of shape (n_params,)
        The best point.
    fun : float
        The objective there.
    jac : ndarray of shape (n_params,)
        Its gradient; 0 for a fixed parameter.
    hess : ndarray of shape (n_params, n_params)
        Its Hessian; 0 for a fixed parameter.
    hess_inv : ndarray of shape (n_params, n_params)
        The inverse of ``hess``: ``covariance``, negated after ``maximize``.
    success : bool
        Whether ``x`` is a strict local optimum with a quadratic shape.
    status : int
        0 for success; 1, the limit on iterations; 2, a singular Hessian; 3, no step
        improves the objective although its gradient is not 0, as on the edge of the
        region where the objective is finite; 4, no finite start; 99, stopped by the
        callback.
    message : str
        The status in words, with what to do about it.
    rdm : float
        The relative distance to the optimum, ``g' inv(H) g / m`` for the gradient g and
        the Hessian H in the m parameters that are neither fixed nor held by a bound. It
        is infinite if the Hessian is not definite.
    covariance : ndarray of shape (n_params, n_params)
        The inverse Hessian of the function minimised. It is 0 for a fixed parameter,
        and NaN for one that a bound holds or that ``singular`` lists. It is all NaN
        unless the status is 0 or 2.
    standard_errors : ndarray of shape (n_params,)
        The square roots of the diagonal of ``covariance``.
    names, singular : list of str
        The parameters, and those in which the Hessian is singular.
    on_edge : list of str
        If ``x`` is the best point on the edge of the region where the objective is
        finite, the parameters that the edge constrains. Otherwise it is empty.
    nit : int
        The iterations from the best start.
    nfev, njev, nhev : int
        The calls of the objective, ``jac`` and ``hess``, from all starts.
    history : list of dict
        The start and each iteration, with the keys ``x``, ``fun``,
        ``params_change``, ``objective_change`` and ``rdm``.
    starts : list of dict
        Where each start ended, with the keys ``x``, ``fun``, ``status`` and ``nit``.
    """

    def summary(self) -> Summary:
        """Report the search, with standard errors, Wald tests and 95% intervals.

        These read the objective as a log-likelihood if it was maximised, and as the
        negative of one if it was minimised.

        Returns
        -------
        Summary
            A report that prints as text and renders as HTML in a notebook.
        """
        last = self.history[-1]
        facts = {
            "Maximum" if self._sign < 0 else "Minimum": f"{self.fun:.10g}",
            "Converged": "yes" if self.success else "NO",
            "Iterations": f"{self.nit}",
            "Evaluations": f"{self.nfev:,}",
            "Last change in parameters": f"{last['params_change']:.2g}",
            "Last change in objective": f"{last['objective_change']:.2g}",
            "Relative distance (RDM)": f"{self.rdm:.2g}",
        }
        if len(self.starts) > 1:
            converged = sum(start["status"] == 0 for start in self.starts)
            facts["Starts"] = f"{len(self.starts)}, of which {converged} converged"
        fixed = self._lower == self._upper
        wald = self._normal_approximation()
        table = wald.table("Parameters", np.flatnonzero(~fixed).tolist(), tests=True)
        reading = "a log-likelihood" if self._sign < 0 else "a negative log-likelihood"
        notes = [f"The errors and tests read the objective as {reading}."]
        on_bound = ~fixed & ((self.x == self._lower) | (self.x == self._upper))
        for label, chosen in [("Fixed", fixed), ("On a bound", on_bound)]:
            values = [
                f"{self.names[i]} = {self.x[i]:g}" for i in np.flatnonzero(chosen)
            ]
            notes += [f"{label}: {', '.join(values)}."] * bool(values)
        notes += [f"Warning: {self.message}"] * (not self.success)
        return Summary("Marquardt-Levenberg", facts, [table], notes)

    @documented(OWN_FUNCTION)
    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str = "rvm",
        parameters: Any = None,
        function: Callable[[Floats], ArrayLike] | None = None,
        n_jobs: int | None = None,
    ) -> ConfidenceIntervals:
        """Compute confidence intervals, reading the objective as `summary` does.

        Parameters
        ----------
        method : {"rvm", "profile", "wald"}, default="rvm"
            ``"rvm"`` or ``"profile"`` gives profile-likelihood intervals, as
            `profile_conf_int` does. ``"wald"`` is the estimate plus or minus a multiple
            of its standard error.
        n_jobs : int, default=None
            The number of joblib workers.
        """
        check_option(method, "method", ["rvm", "profile", "wald"])
        request = Request.read(self.names, self.x, alpha, parameters, function, n_jobs)
        if method == "wald":
            return self._normal_approximation().answer(request)
        if self._functions is None:
            raise ValueError(
                "The objective could not be pickled with this result. Pass it and x "
                "to profile_conf_int, or use method='wald'."
            )
        fun, jac, hess, args = self._functions
        problem = Problem(fun, jac, hess, args, self._sign, self._lower, self._upper)
        profile = function_profile(problem, self.x, self.names)
        return profile_intervals(profile, request, self._verbose)

    def __missing__(self, key: str) -> Any:
        # A result that was saved without these keys still answers to them.
        if key == "hess_inv" and "covariance" in self:
            return self._sign * self.covariance
        if key == "on_edge":
            return []
        raise KeyError(key)

    def __repr__(self) -> str:
        shown = ("message", "success", "status", "fun", "x", "nit", "nfev", "rdm")
        return repr(OptimizeResult({key: self[key] for key in shown if key in self}))

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        try:
            pickle.dumps(state.get("_functions"))
        except (pickle.PicklingError, AttributeError, TypeError):
            state["_functions"] = None
        return state

    def _normal_approximation(self) -> NormalApproximation:
        never = np.zeros((len(self.x), 2), dtype=bool)
        return NormalApproximation(
            self.names, self.x, self.covariance, never[:, 0], never
        )


def make_result(
    best: Outcome,
    outcomes: Sequence[Outcome],
    problem: Problem,
    names: list[str],
    verbose: int,
) -> MarquardtLevenbergResult:
    """Build the result from the best run, undoing the sign change of ``maximize``."""
    sign, last = problem.sign, best.path[-1]
    size = len(last.x)
    gradient, hessian = np.full(size, np.nan), np.full((size, size), np.nan)
    if best.curvature is not None:
        gradient, hessian = best.curvature.model.gradient, best.curvature.model.hessian
    covariance, singular = _covariance(best, problem)
    flat = [names[position] for position in singular]
    held = [] if best.edge is None else list(compress(names, best.edge))
    result = MarquardtLevenbergResult(
        x=last.x.copy(),
        fun=sign * last.value,
        jac=sign * gradient,
        hess=sign * hessian,
        hess_inv=sign * covariance,
        success=best.status == Status.CONVERGED,
        status=int(best.status),
        message=_message(best, flat, held),
        rdm=np.inf if flat else last.rdm,
        covariance=covariance,
        standard_errors=np.sqrt(np.diag(covariance)),
        names=names,
        singular=flat,
        on_edge=held,
        nit=len(best.path) - 1,
        nfev=sum(outcome.calls["value"] for outcome in outcomes),
        njev=sum(outcome.calls["gradient"] for outcome in outcomes),
        nhev=sum(outcome.calls["hessian"] for outcome in outcomes),
        history=[
            dict(zip(_HISTORY, astuple(point), strict=True), fun=sign * point.value)
            for point in best.path
        ],
        starts=[
            {
                "x": outcome.path[-1].x,
                "fun": sign * outcome.path[-1].value,
                "status": int(outcome.status),
                "nit": len(outcome.path) - 1,
            }
            for outcome in outcomes
        ],
    )
    # Assignment would make these keys of the dictionary, and so public.
    result.__dict__.update(
        _sign=sign,
        _verbose=verbose,
        _lower=problem.lower,
        _upper=problem.upper,
        _functions=(problem.fun, problem.jac, problem.hess, problem.args),
    )
    return result


def _message(outcome: Outcome, flat: list[str], held: list[str]) -> str:
    if held:
        return _ON_EDGE.format(held=listing(held))
    message = _MESSAGES[outcome.status].format(flat=listing(flat))
    if outcome.curvature and is_coarse(model := outcome.curvature.model):
        message += _NOISY.format(noise=model.noise) * (model.noise > _WORTH_MENTION)
    return message


def _covariance(outcome: Outcome, problem: Problem) -> tuple[Floats, list[int]]:
    """Return the covariance, and the parameters in which the Hessian is singular."""
    curvature, verdict = outcome.curvature, outcome.verdict
    size = len(problem.lower)
    if outcome.status not in (Status.CONVERGED, Status.SINGULAR):
        return np.full((size, size), np.nan), []
    assert curvature is not None
    assert verdict is not None
    singular = verdict.singular
    missing = singular | ~curvature.free & (problem.lower < problem.upper)
    covariance = np.where(missing | missing[:, None], np.nan, verdict.inverse)
    return covariance, np.flatnonzero(singular).tolist()
