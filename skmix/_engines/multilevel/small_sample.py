"""How a linear model's Cov(β) = RRᵀ depends on the variances.

Satterthwaite's and Kenward and Roger's methods need these derivatives. No matrix of
size n_rows by n_rows is formed.

Let B = RᵀXᵀV⁻¹Z, and let a be the scores of `objective`. To first order, a change E of
Σ changes R⁻¹Cov(β)R⁻ᵀ by BEBᵀ, and R⁻¹β by -BEa. Scaling all variances together scales
Cov(β) alike, which gives the derivative in the residual variance.
"""

from copy import copy

import numpy as np

from skmix._engines.multilevel.linear import LinearEvaluation, LinearLikelihood
from skmix._engines.normal_effects.maxima import LocalMaximum
from skmix._engines.normal_effects.optimum import invert_information
from skmix._engines.normal_effects.record import NormalEffectsFit
from skmix._model.fitted import SmallSample
from skmix._solvers.quasi_newton import Search
from skmix._utils.linalg import inverse_root
from skmix._utils.typing import Floats

# The step in a variance for differencing the traces T, relative to 1 / T.
_STEP = 3e-4
# A relative eigenvalue of the information below this is within the error of those
# differences, and counts as 0.
_FLAT = 1e-7


def sensitivities(
    likelihood: LinearLikelihood, point: LinearEvaluation
) -> tuple[Floats, Floats]:
    """Differentiate R⁻¹β, (s, p), and R⁻¹Cov(β)R⁻ᵀ, (s, p, p), in the s variances.

    These are the solver's parameters: the free entries of Λ, and the dispersion's.
    """
    _, cholesky, family_params = likelihood.split(point.x)
    rate = likelihood.response.slopes(family_params)[0] / point.scale
    changes = [
        likelihood.structure.jacobian(cholesky),
        -rate * (cholesky @ cholesky.T)[None],
    ]
    both = np.vstack([likelihood.fixed_share(point), point.scores])
    total, root = (
        _sandwiches(likelihood, both, np.concatenate(changes)),
        point.error_root,
    )
    moves, slopes = -total[:, :-1, -1], total[:, :-1, :-1]
    moves[-1] -= rate * root.T @ likelihood.penalty @ point.coefficients
    slopes[-1] += rate * root.T @ point.gram[:-1, :-1] @ root
    return moves, slopes


def satterthwaite(fitted: NormalEffectsFit) -> SmallSample:
    """Return the inputs of Satterthwaite's method, from the observed information."""
    likelihood, point, root = _rebuild(fitted)
    search = Search(point, likelihood.information(point), 0, 0, True)
    ridge = bool(fitted.diagnostics.unidentified.any())
    errors, _ = invert_information(
        LocalMaximum.of(likelihood, search), np.eye(0), ridge=ridge
    )
    return SmallSample(
        root, np.tensordot(errors.T, sensitivities(likelihood, point)[1], 1)
    )


def kenward_roger(fitted: NormalEffectsFit) -> SmallSample:
    """Return the inputs of Kenward and Roger's method, from the expected information.

    The method does not depend on which linear combinations of the variances are taken
    as parameters. Here they are changes vvᵀ of Σ, and the scale of V itself.
    """
    likelihood, point, root = _rebuild(fitted)
    if likelihood.structure.tied:
        raise ValueError("Kenward and Roger's method needs covariances without ties.")
    rows, columns = likelihood.structure.entries
    unit = np.eye(likelihood.structure.dimension)
    lines = np.maximum(unit[rows], unit[columns])
    changes = lines[:, :, None] * lines[:, None]
    information = np.empty((len(lines) + 1,) * 2)
    information[-1] = information[:, -1] = np.append(
        np.tensordot(changes, point.traces, 2), likelihood.df
    )
    for j, line in enumerate(lines):
        information[j, :-1] = -np.tensordot(
            changes, _trace_slope(likelihood, point, line), 2
        )
    information = (information + information.T) / 4
    errors, _ = inverse_root(information, _FLAT, np.sqrt(np.abs(np.diag(information))))
    changes, shares = (
        np.tensordot(errors[:-1].T, changes, 1),
        likelihood.fixed_share(point),
    )
    slopes = _sandwiches(likelihood, shares, changes)
    slopes += errors[-1, :, None, None] * np.eye(len(shares))
    inflation = np.eye(len(shares))
    for change in changes:
        moved = likelihood.layout.each(likelihood.roots(change), shares)
        inflation += 2 * likelihood.residual_precision(point, moved)
    return SmallSample(root, slopes, inflation)


def _rebuild(
    fitted: NormalEffectsFit,
) -> tuple[LinearLikelihood, LinearEvaluation, Floats]:
    """Return the criterion, its value at the fit, and R in the user's units."""
    design = fitted.training_design("Kenward and Roger's method")
    model, ((_, *parts), *_) = fitted.parametrisation(design, unidentified=False)
    likelihood = LinearLikelihood.for_fit(
        design, model, restricted=fitted.criterion == "reml"
    )
    point = likelihood.evaluate(
        model.structure.express((np.zeros(0), parts[0], parts[1]))
    )
    assert isinstance(point, LinearEvaluation)
    return likelihood, point, model.fixed.to_user @ point.error_root


def _sandwiches(
    likelihood: LinearLikelihood, vectors: Floats, changes: Floats
) -> Floats:
    """Return BEBᵀ for some vectors B, (c, q), and each change E of Σ."""
    total = np.zeros((len(changes), len(vectors), len(vectors)))
    for span, part in zip(
        likelihood.spans, likelihood.layout.split(vectors), strict=True
    ):
        flat = part.reshape(-1, part.shape[2])
        products = (flat @ flat.T).reshape(part.shape[:2] * 2)
        total += np.einsum("sab,iajb->sij", changes[:, span, span], products)
    return total


def _trace_slope(
    likelihood: LinearLikelihood, point: LinearEvaluation, line: Floats
) -> Floats:
    """Differentiate the traces T along vvᵀ, for v = ``line``.

    The difference is one-sided, so that a singular Σ stays positive semidefinite.
    """
    none, cholesky, family_params = likelihood.split(point.x)
    step, traces = _STEP / max(line @ point.traces @ line, 1e-6), [point.traces]
    for variance in (step, 2 * step):
        other, wider = (
            copy(likelihood),
            np.column_stack([cholesky, variance**0.5 * line]),
        )
        other.structure = other.structure.pivoted(wider @ wider.T)
        moved = other.evaluate(other.structure.express((none, wider, family_params)))
        assert isinstance(moved, LinearEvaluation)
        traces.append(moved.traces)
    return np.tensordot([-1.5, 2, -0.5], traces, 1) / step
