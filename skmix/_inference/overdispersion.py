"""Whether counts or proportions vary more than their family allows.

Pearson's ratio is Σ (y - μ)² / V over the residual degrees of freedom, where μ and V
are a row's mean and variance at the most likely effects. Those effects absorb some
noise, so under the right family it is near 1 or below.

One event in a row that expects almost none can make that ratio huge. So the evidence is
judged by Σ ((y - μ)² - V) / (V + 1), in units of counts, over its standard deviation.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from skmix._inference.variances import row_level_terms
from skmix._model.design import Design
from skmix._model.diagnostics import Finding
from skmix._model.fitted import FittedModel, FixedEffects
from skmix._model.formula.composite import CompositeColumns
from skmix._model.labels import find_labels
from skmix._utils.typing import Floats, Labels
from skmix.families import Binomial, Poisson

# A plain case has standard errors that may be 30% too small, beyond any doubt.
_PLAIN_RATIO, _PLAIN_EVIDENCE = 2.0, 6.0
# On a cluster, the rows of about this many groups are used, since their effects travel.
_MAX_SENT = 20_000


@dataclass(frozen=True)
class Overdispersion:
    """Pearson's ratio, and how many standard deviations the variance is too large."""

    ratio: float
    evidence: float


def measure_overdispersion(fitted: FittedModel) -> Overdispersion | None:
    """Return None without the rows, or if the model cannot be overdispersed."""
    design = fitted.design
    if design is None or type(fitted.family) not in (Poisson, Binomial):
        return None
    if isinstance(fitted.columns, CompositeColumns):
        return None
    binary = isinstance(fitted.family, Binomial) and design.trials is None
    if binary or row_level_terms(fitted):
        return None
    if design.remote:
        some = slice(None, None, 1 + len(fitted.term.effects.groups) // _MAX_SENT)
        effects = fitted.term.effects.groups[some], fitted.modes[0][some]
        sums = sum(design.remote.gather(partial(_shard_sums, fitted.fixed, *effects)))
    else:
        eta = fitted.predictor(design, "mode").means[:, 0]
        sums = _sums(design, eta, design.weights)
    n_rows, n_with_trials, n_fractions, pearson, excess, variance = np.asarray(sums)
    df = n_rows - fitted.n_free
    if df < 1 or n_fractions or not (n_with_trials and variance > 0):
        return None
    return Overdispersion(pearson / df, excess / np.sqrt(variance))


def check_overdispersion(fitted: FittedModel) -> list[Finding]:
    """Find a plain case. A penalty or a failed search also leaves large residuals."""
    if fitted.criterion == "penalised" or not fitted.diagnostics.converged:
        return []
    found = measure_overdispersion(fitted)
    if not (found and found.ratio > _PLAIN_RATIO and found.evidence > _PLAIN_EVIDENCE):
        return []
    counts = isinstance(fitted.family, Poisson)
    cure = f"Use family='{'negative' if counts else 'beta'}_binomial', or give"
    message = (
        f"The response is overdispersed: it varies {found.ratio:.1f} times as much as "
        f"the {'Poisson' if counts else 'binomial'} family allows, by Pearson's "
        "chi-squared over its degrees of freedom. So standard errors and p-values may "
        f"be much too small. {cure} each row a random effect of its own: in a formula, "
        "add (1 | row) for a column that numbers the rows. A missing term or grouping "
        "factor has the same effect."
    )
    return [Finding("family", message)]


def _shard_sums(
    fixed: FixedEffects, groups: Labels, modes: Floats, design: Design
) -> Floats:
    """Return `_sums` for those of a shard's rows that are in some groups."""
    positions = find_labels(design.term.labels, groups)[design.term.codes]
    z = design.term.times(np.eye(modes.shape[1]))
    own = np.sum(z * modes[positions], axis=1)
    return _sums(
        design, fixed.predictor(design) + own, design.weights * (positions >= 0)
    )


def _sums(design: Design, eta: Floats, weights: Floats) -> Floats:
    """Add up, over some rows, what `measure_overdispersion` unpacks."""
    counts, mean = design.y * design.totals, design.family.mean(eta)
    # A Poisson count is a binomial one whose chance of success is 0.
    chance = mean if isinstance(design.family, Binomial) else 0.0
    variance = mean * design.totals * (1 - chance)
    squares = (counts - mean * design.totals) ** 2
    terms = (
        np.ones(len(eta)),
        np.broadcast_to(design.trials is None or design.trials > 1, len(eta)),
        np.abs(counts - np.rint(counts)) > 0.05,
        squares / np.maximum(variance, 1e-100),
        (squares - variance) / (variance + 1),
        variance * (2 * variance + 1 - 6 * chance * (1 - chance)) / (variance + 1) ** 2,
    )
    return np.array([weights @ values for values in terms])
