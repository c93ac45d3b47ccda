"""The means, residuals and nesting of models with several predictors."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from skmix._engines.composite.engine import CompositeFit
from skmix._inference.contrasts import Contrasts
from skmix._inference.delta import delta_table
from skmix._inference.reference_grid import ReferenceGrid
from skmix._model.composite import Conditional, conditional
from skmix._model.composite_predictor import CompositePredictor
from skmix._model.design import Design
from skmix._model.fitted import FittedModel
from skmix._model.formula.composite import CompositeColumns
from skmix._utils.linalg import square_root
from skmix._utils.messages import listing
from skmix._utils.typing import Floats
from skmix.families._links import IDENTITY, LINKS, Link


def linear_rows(
    fitted: FittedModel, grid: ReferenceGrid, predictor: Any
) -> tuple[Floats, Floats | float]:
    """Return each cell's row of the fixed design and its offset, for one predictor."""
    columns, rows = fitted.columns, grid.design()
    columns.chosen(predictor)
    if not isinstance(columns, CompositeColumns):
        return rows, grid.offset()
    if predictor is None and columns.predictors[0]:
        raise ValueError(
            "This model has no single linear predictor. Choose one of "
            f"{listing(columns.predictors)} with predictor=."
        )
    k = 0 if predictor is None else columns.locate(predictor)
    rows, p = rows * (columns.owners == k), len(columns.coefficient_names)
    return rows[:, :p], rows[:, p:].sum(axis=1) + grid.offset() * (predictor is None)


def is_direct(fitted: CompositeFit, predictor: Any) -> bool:
    """Tell whether a mean is a linear predictor itself."""
    columns = fitted.columns
    if predictor is not None:
        return columns.curve is not None and columns.locate(predictor) < columns.n_main
    plain = not columns.predictors[0] and columns.place("zero") is None
    return plain and fitted.distribution.mean_curve is IDENTITY


def overall_means(
    fitted: CompositeFit,
    grid: ReferenceGrid,
    effects: str,
    predictor: Any,
    alpha: float,
) -> dict[str, Floats]:
    """Return a table's columns: (cells,), or (cells, classes).

    Each predictor is averaged over the grid, and the response's mean is taken there.
    """
    columns, rows, offset = fitted.columns, grid.design(), grid.offset()
    p, link = len(columns.coefficient_names), _natural_link(fitted)
    k = (
        None
        if predictor is None or columns.is_multinomial
        else columns.locate(predictor)
    )
    if k is not None:
        link = LINKS["logit" if k == columns.place("zero") else "log"]

    def inputs(values: Floats) -> CompositePredictor:
        centre = columns.inputs(rows, offset, values[:p])
        root = np.zeros((len(centre), 0, len(rows)))
        if effects == "marginal" and fitted.terms:
            root = _spread(columns, grid, fitted.covariances_at(values), centre)
        return CompositePredictor.of(columns, centre, root)

    def means(values: Floats) -> Floats:
        if k is not None:
            return inputs(values).average_of(k, link)
        moved = replace(fitted, parameters=replace(fitted.parameters, values=values))
        return inputs(values).integral(moved.distribution)

    table = delta_table(means, fitted.parameters, link, alpha)
    if k is None and columns.shape:
        infinite = np.isinf(
            inputs(fitted.parameters.values).average_mean(fitted.distribution)
        )
        for key in ("estimate", "se", "lower", "upper"):
            table[key][infinite] = np.nan if key == "se" else np.inf
    tester = Contrasts(fitted, None)
    for j in np.flatnonzero(~fitted.vanished) if k is None else [k]:
        own = tester.estimate((rows * (columns.owners == j))[:, :p], strict=True)
        for key in ("estimate", "se", "lower", "upper"):
            table[key][np.isnan(own["estimate" if key == "estimate" else "se"])] = (
                np.nan
            )
    return table


def _natural_link(fitted: CompositeFit) -> Link:
    support = fitted.distribution.support
    return (
        IDENTITY
        if support.lower < 0
        else LINKS["logit" if support.upper == 1 else "log"]
    )


def _spread(
    columns: CompositeColumns,
    grid: ReferenceGrid,
    covariances: list[Floats],
    centre: Floats,
) -> Floats:
    """Return a root of the inputs' covariance in each cell, and add z and σ to them."""
    if columns.shape:
        (z, sd, latent), own = columns.shaped_inputs, square_root(covariances[0])
        centre[z], centre[sd] = grid.slopes(0).T, np.linalg.norm(own, axis=1)[:, None]
        root = np.zeros((len(centre), own.shape[1], centre.shape[1]))
        root[latent] = own[:, :, None]
        return root
    active, pieces = (
        columns.active,
        [*zip(covariances, columns.effect_owners, strict=True)],
    )
    matrices = np.zeros((centre.shape[1], len(active), len(active)))
    for (a, i), (b, j) in product(enumerate(active), repeat=2):
        parts = [each * np.outer(owners == i, owners == j) for each, owners in pieces]
        matrices[:, a, b] = grid.effect_variance(parts)
    values, vectors = np.linalg.eigh(matrices)
    root = np.zeros((len(centre), len(active), centre.shape[1]))
    root[active] = np.einsum(
        "cak,ck,cbk->abc", vectors, np.maximum(values, 0) ** 0.5, vectors
    )
    return root


def scaled_residuals(fitted: CompositeFit, design: Design, kind: str) -> Floats:
    """Return the response's or Pearson's residuals."""
    predictor = fitted.predictor(design, "posterior")
    given = _numeric(fitted, predictor.at_centre(fitted.distribution), kind)
    errors = design.y - predictor.average_mean(fitted.distribution)
    if kind == "response":
        return errors
    if np.isinf(variance := given.variance(design.totals)).any():
        raise ValueError(
            f"There are no Pearson residuals, since {fitted.distribution.family} has "
            "no finite variance. Use kind='quantile'."
        )
    return np.divide(errors, np.sqrt(variance), out=0 * errors, where=errors != 0)


def quantile_places(
    fitted: CompositeFit, design: Design, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return residuals between 0 and 1, and the means under the effects drawn.

    Classes are taken in their sorted order, and their mean is a mean position.
    """
    inputs, y = fitted.draw_predictor(design, rng), design.y
    given = conditional(fitted.columns, fitted.distribution.nonsingular(), inputs)
    if isinstance(given, Conditional):
        below, above = _numeric(fitted, given, "quantile").jump(y, design.totals)
        return below + rng.random(len(y)) * (above - below), given.mean()
    each, ranks = given.mean(), np.arange(given.log_odds.shape[1])
    shares = np.clip(y[:, None] + rng.random((len(y), 1)) - ranks, 0, 1)
    return np.sum(each * shares, axis=1), each @ ranks


def _numeric(fitted: CompositeFit, given: Any, kind: str) -> Conditional:
    if not isinstance(given, Conditional):
        raise ValueError(
            "More than two classes have no mean to differ from. Use kind='quantile'."
        )
    if kind != "response" and not fitted.distribution.declared:
        raise ValueError(
            f"With several predictors, kind={kind!r} needs one of the built-in "
            "families."
        )
    return given


def added_predictors(smaller: FittedModel, larger: FittedModel) -> tuple[int, bool]:
    """Check that the predictors of one model are among those of another.

    Return the parameters that it adds to the zeros and the dispersion, and whether
    one of them leaves its limit.
    """
    small, large = smaller.columns, larger.columns
    names = [
        {*fit.columns.coefficient_names}
        | {(f.name, e) for f in fit.columns.factors for e in f.effects}
        for fit in (smaller, larger)
    ]
    lacking = names[0] - names[1]
    gains = {
        k: small.place(k) is None and large.place(k) is not None
        for k in ("zero", "dispersion")
    }
    lacking |= {"dispersion: intercept"} - names[1] if gains["dispersion"] else set()
    if lacking or _setting(small) != _setting(large):
        raise ValueError(
            "The models are not nested. With several predictors, each effect of the "
            "smaller must be in the larger under the same name, and any curve, offsets "
            "and effect_distribution must be the same. Compare them by aic_ or by "
            "log_likelihood_scorer."
        )
    if gains["zero"]:
        assert isinstance(large, CompositeColumns)
        own = large.locate("zero")
        if [*large.chosen("zero")] != ["intercept"] or own in large.active:
            raise ValueError(
                "Without extra zeros their predictor's terms mean nothing, so the "
                "test's chi-squared distribution does not hold. Test zero_inflation='~ "
                "1' first."
            )
    return _further(larger) - _further(smaller) - gains["dispersion"], gains["zero"]


def _further(fitted: FittedModel) -> int:
    """Count the free coefficients of the predictors beside the mean's."""
    own = fitted.columns.chosen(None)
    return 0 if own is None else int(np.sum(~fitted.fixed.aliased[len(own) :]))


def _setting(columns: Any) -> tuple[Any, ...]:
    if not isinstance(columns, CompositeColumns):
        return None, None, []
    known = [*zip(columns.fixed, columns.term_owners, strict=True)][::-1][
        : columns.n_known
    ]
    names = [
        (
            t.name(columns.variables),
            (*columns.predictors, "")[min(k, len(columns.predictors))],
        )
        for t, k in known
    ]
    return columns.curve, columns.shape and columns.shape.name, sorted(names)
