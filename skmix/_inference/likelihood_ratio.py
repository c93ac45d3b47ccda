"""The likelihood-ratio test between two nested fits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc
from sklearn.exceptions import ConvergenceWarning

from skmix._engines.composite.engine import CompositeFit
from skmix._inference.composite import added_predictors
from skmix._inference.nesting import Nesting, nest_covariances
from skmix._inference.shared_rows import SharedRows
from skmix._model.fingerprint import Fingerprint, standardise
from skmix._model.fitted import FittedModel
from skmix._model.roles import ColumnRoles
from skmix._model.signature import Signature, kept_columns, match, one_term_each, same
from skmix._utils.messages import warn
from skmix._utils.public import public
from skmix._utils.summary import above_zero
from skmix.exceptions import QuadratureWarning
from skmix.families._distribution import Distribution

# An error in the log-likelihoods below this is too small to matter to the test.
_TOLERANCE = 0.05


@public
class LikelihoodRatioTest(NamedTuple):
    """The result of `likelihood_ratio_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    df : int
        The number of parameters that the larger model adds.
    pvalue : float
        The chance of so large a statistic if the smaller model is true.
    """

    statistic: float
    df: int
    pvalue: float


def compare(
    smaller: FittedModel, larger: FittedModel, *, refit: bool = False
) -> LikelihoodRatioTest:
    """Test a fit against a larger one that contains it."""
    dropped = smaller.columns.n_dropped, larger.columns.n_dropped
    if any(dropped) and smaller.n_rows != larger.n_rows:
        raise ValueError(
            f"The models were fitted to different data: they dropped {dropped[0]:,} "
            f"and {dropped[1]:,} rows with missing values. Fit both to the rows that "
            "are complete for the larger."
        )
    if refit:
        smaller, larger = _by_ml(smaller), _by_ml(larger)
    for name, model in (("smaller", smaller), ("larger", larger)):
        if not model.diagnostics.converged:
            message = f"The {name} model did not converge, so the test may be wrong."
            warn(message, ConvergenceWarning)
    small, large = _signature(smaller), _signature(larger)
    added, at_limit = _added_to_family(smaller, larger)
    if small.family != large.family and not added:
        raise _not_nested(f"the family {small.family}")
    if any(isinstance(each, CompositeFit) for each in (smaller, larger)):
        rows, (more, without_zeros) = None, added_predictors(smaller, larger)
        added, at_limit = added + more, at_limit + without_zeros
    else:
        rows = SharedRows.of(smaller, larger)
    spanned = rows and rows.spans_fixed()
    _check_comparable(small, large, bool(spanned))
    if spanned and small.criterion == "reml":
        assert rows is not None
        larger = replace(larger, log_likelihood=larger.log_likelihood + rows.recoding())
    if not (match(small, large, fixed=True) if spanned is None else spanned):
        what = "some fixed effect or offset of the smaller model"
        raise _not_nested(what) if rows else _unmatched(what)
    pairs = _pair_factors(small, large)
    nesting = None if pairs is None else _count_added(small, large)
    if nesting is None and rows is not None:
        nesting = nest_covariances((smaller, larger), (small, large))
    if nesting is None or not nesting.nested:
        what = "a grouping, random effect or covariance of the smaller model"
        raise _not_nested(what) if nesting else _unmatched(what)
    boundaries = nesting.boundaries + at_limit
    if boundaries > 1:
        raise ValueError(
            f"The larger model adds {boundaries} variances, but the test's chi-squared "
            "distribution does not hold for more than one. Add them one at a time."
        )
    by_terms = spanned is None and not isinstance(larger, CompositeFit)
    for terms in (pairs or [(0, 0)]) if by_terms else []:
        _confirm_columns(smaller, larger, (small, large), terms)
    df = large.rank - small.rank + nesting.added + added
    if df <= 0:
        raise ValueError("The larger model adds no parameter to the smaller one.")
    statistic = max(_statistic(smaller, larger), 0.0)
    degrees = [df, df - 1][: 1 + boundaries]
    tails = [chdtrc(k, statistic) if k else statistic < 1e-7 for k in degrees]
    return LikelihoodRatioTest(statistic, df, float(above_zero(np.mean(tails))))


def _added_to_family(smaller: FittedModel, larger: FittedModel) -> tuple[int, int]:
    """Count the family's parameters that are freed; tell if one leaves its limit."""
    small, large = smaller.distribution, larger.distribution
    if smaller.family == large.limit:
        return 1, True
    freed = {p.name for p in large.parameters} - {p.name for p in small.parameters}
    given = {k: v for k, v in small.values.items() if k in freed}
    held = Distribution.of(larger.family).at(given).family
    return len(given) * (held == smaller.family), np.inf in given.values()


def _signature(model: FittedModel) -> Signature:
    return model.signature or model.sign(model.training_design(""))


def _by_ml(model: FittedModel) -> FittedModel:
    """Return a copy of a REML fit with the ML log-likelihood, for this test alone."""
    signature = _signature(model)
    if signature.criterion != "reml":
        return model
    value, converged = model.unrestricted()
    return replace(
        model,
        log_likelihood=value,
        diagnostics=replace(model.diagnostics, converged=converged),
        signature=replace(signature, criterion="ml"),
    )


def _not_nested(what: str) -> ValueError:
    return ValueError(
        f"The models are not nested: {what} is not in the larger one. Check their "
        "order and their data, or compare them by aic_ or by log_likelihood_scorer."
    )


def _unmatched(what: str) -> ValueError:
    return ValueError(
        f"Term by term, the smaller model is not nested in the larger: {what} has no "
        "match there. Check their order and their data. If it is a special case in "
        "another coding, the test needs two formulas without redundant random "
        "effects, fitted to the same rows in the same order with store_data=True."
    )


def _check_comparable(small: Signature, large: Signature, spanned: bool) -> None:
    parts = np.split(small.response, [1, 4]), np.split(large.response, [1, 4])
    if not all(map(same, *parts)):
        raise ValueError(
            "The models were fitted to different data: y, the trials or the weights "
            "differ. Fit both to the same rows."
        )
    criteria = {small.criterion, large.criterion}
    if "penalised" in criteria:
        raise ValueError(
            "The test's chi-squared distribution does not hold for a fit with a "
            "penalty or a prior. Refit with alpha=0 and no prior."
        )
    if "reml" in criteria:
        shared = (
            spanned or match(small, large, fixed=True)
        ) and small.rank == large.rank
        if len(criteria) > 1 or not shared:
            raise ValueError(
                "Restricted (REML) log-likelihoods compare only between REML fits with "
                "the same fixed effects. Pass refit=True, or refit with criterion='ml'."
            )
    if small.setting != large.setting:
        raise ValueError(
            "The test's chi-squared distribution does not hold between these models. "
            "Both need the same precision(), residual_covariance and tied structures, "
            "and a mixture can be tested only against one with the same max_components "
            "and support. Compare them by log_likelihood_scorer."
        )


def _confirm_columns(
    smaller: FittedModel,
    larger: FittedModel,
    signatures: tuple[Signature, Signature],
    terms: tuple[int, int],
) -> None:
    """Check that columns which match one by one also match together, with a factor."""
    small, large = (s.terms[k] for s, k in zip(signatures, terms, strict=True))
    grouped = bool(len(small.effects))
    found = match(small, large, fixed=True, random=grouped)
    if found and smaller.design is not None and larger.design is not None:
        # If an arbitrary linear combination of the columns matches, whole rows do.
        prints, p = [], len(small.fixed) + 1
        for model, positions, k in zip(
            (smaller, larger), (range(p), found[:p]), terms, strict=True
        ):
            rows = one_term_each(model.training_design("The test"))[k]
            columns = [
                *kept_columns(rows, model.fixed.intercept, model.fixed.aliased),
                rows.offset,
            ]
            combined = np.zeros(len(rows.y))
            for j, position in enumerate(positions, start=1):
                combined += np.cos(j) * standardise(columns[position], rows.weights)
            prints.append(Fingerprint.of(rows, [combined]))
        if not prints[0].agrees([0], prints[1], [0], by_group=grouped):
            found = None
    if not found:
        raise _unmatched("the smaller model's combination of columns and groups")
    unconfirmed = small.fingerprint is None or large.fingerprint is None
    if unconfirmed and not set(smaller.parameters.names) <= set(
        larger.parameters.names
    ):
        warn(
            "One model was saved with only summary statistics of its columns, which "
            "cannot prove that the models are nested, and the names of their "
            "parameters differ. Refit it to be sure.",
            UserWarning,
        )


def _pair_factors(small: Signature, large: Signature) -> list[tuple[int, int]] | None:
    """Find each factor of the smaller model among the larger's, or return None."""
    pairs: dict[int, int] = {}
    for i, own in enumerate(small.terms):
        if not len(own.effects):
            continue
        covering = [
            j
            for j, other in enumerate(large.terms)
            if len(other.effects) and same(own.grouping, other.grouping)
            if j not in pairs.values() and _covers(own, other)
        ]
        if not covering:
            return None
        pairs[i] = covering[0]
    return list(pairs.items())


def _covers(own: Signature, other: Signature) -> bool:
    """Tell whether a factor has all of another's effects and covariances."""
    found = match(own, other, fixed=False, random=True)
    if found is None or own.blocks is None or other.blocks is None:
        return found is not None and own.n_covariances <= other.n_covariances
    blocks = other.blocks[np.array(found) - len(other.fixed) - 1]
    return bool(
        np.all((blocks[:, None] == blocks) >= (own.blocks[:, None] == own.blocks))
    )


def _count_added(small: Signature, large: Signature) -> Nesting:
    """Count what a model adds to one whose random effects are all among its own."""
    before, after = (
        np.sum([(len(t.effects), t.n_covariances) for t in s.terms], axis=0)
        for s in (small, large)
    )
    variances, covariances = (after - before).tolist()
    return Nesting(True, added=variances + covariances, boundaries=variances)


def _statistic(smaller: FittedModel, larger: FittedModel) -> float:
    statistic = 2 * (larger.log_likelihood - smaller.log_likelihood)
    if not np.isfinite(statistic):
        raise ValueError("A log-likelihood is infinite, so there is no test.")
    by_formula = not all(isinstance(m.columns, ColumnRoles) for m in (smaller, larger))
    methods = {smaller.method, larger.method}
    if by_formula and methods == {"laplace", "quadrature"}:
        raise ValueError(
            "One model was fitted by Laplace's approximation and the other by "
            "quadrature, and the change of method alone can move the log-likelihood "
            "greatly. Refit the latter with n_quadrature_points=1."
        )
    counts, errors = zip(smaller.approximation, larger.approximation, strict=True)
    # A model without effects is exact at any count.
    differ = counts[0] != counts[1] and not (by_formula and "exact" in methods)
    if differ and abs(errors[1] - errors[0]) > _TOLERANCE:
        warn(
            "The models use different numbers of quadrature points, which alone moves "
            f"the statistic by {2 * abs(errors[1] - errors[0]):.2g}. Refit both with "
            "n_quadrature_points='auto'.",
            QuadratureWarning,
        )
    elif statistic < -_TOLERANCE:
        warn(
            f"The larger model fits worse, by {-statistic / 2:.3g} in log-likelihood, "
            "so it has stopped at a lower maximum. The statistic is taken as 0.",
            ConvergenceWarning,
        )
    return statistic
