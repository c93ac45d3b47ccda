"""Where a search with several predictors starts, and the units of each predictor."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logit

from skmix._engines.composite.density import can_be_zero
from skmix._engines.composite.rows import (
    CompositeParametrisation,
    CompositeRows,
    columns_of,
    part_features,
    response_of,
)
from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.normal_effects.settings import Settings
from skmix._engines.regression import Regression
from skmix._engines.response import Response
from skmix._engines.scaling import whiten
from skmix._engines.separation import far_along, of_classes
from skmix._model.design import Design
from skmix._utils.typing import Floats, Mask

# The SDs of a predictor's effects together, in its unit: the mean's, and the others'.
_SD, _FURTHER_SD = 0.7, 0.4
# A start with few extra zeros has this share of the rows' zeros as such.
_FEW = 0.2
# With a larger matrix, separation of classes is left for the search to run into.
_CHECKED = 5_000_000


@dataclass(frozen=True)
class Start:
    """A value for each predictor, for all rows or row by row."""

    predictors: list[Any]  # those of the mean
    dispersion: float = 1.0
    zeros: float = 0.0  # the share of extra zeros


@dataclass(frozen=True)
class Starts:
    """Some starts, and the units that suit them."""

    response: Response
    units: Floats
    each: list[Start]

    def parts(self, rows: CompositeRows, structure: Covariance) -> list[Parts]:
        """Return each start in the solver's coordinates."""
        columns, shares = rows.columns, rows.weights / rows.weights.sum()
        owners = rows.predictors_of_effects
        sds = np.where(owners < columns.n_main, _SD, _FURTHER_SD)
        cholesky = np.diag(
            structure.searched * sds / np.sqrt(np.bincount(owners)[owners])
        )
        found = []
        for start in self.each:
            dispersion = start.dispersion / (1 + bool(structure.blocks))
            further = {"zero": logit(start.zeros), "dispersion": np.log(dispersion)}
            targets = [
                *start.predictors,
                *map(further.get, columns.predictors[columns.n_main :]),
            ]
            coefficients, fixed = np.zeros(len(rows.owners)), rows.fixed()
            for k, target in enumerate(targets):
                gaps = (target - rows.features[:, len(rows.owners) + k]) / self.units[k]
                coefficients += (rows.owners == k) * (shares * gaps @ fixed)
            found.append(
                (coefficients, cholesky, self.response.starting_param(dispersion))
            )
        return found


def find_starts(design: Design, settings: Settings) -> Starts:
    """Start from the classes' shares, or from regressions without random effects."""
    columns = columns_of(design)
    units = np.ones(len(columns.predictors))
    if columns.is_multinomial:
        counts = np.bincount(design.y.astype(np.intp), design.weights, 1 + len(units))
        if not counts.all():
            raise ValueError("A class has no rows.")
        response = response_of(columns, design.family, Response(design.distribution))
        return Starts(response, units, [Start([*np.log(counts[1:] / counts[0])])])
    everywhere, zeros = np.ones(len(design.y), dtype=bool), design.y == 0
    choices = [(everywhere, 0.0)]
    if columns.place("zero") is not None:
        if zeros.all():
            raise ValueError("y is 0 in every row, so there is nothing to fit.")
        share = max(np.average(zeros, weights=design.weights), 0.5 / len(zeros))
        choices = [(~zeros, share)]
        choices += [(everywhere, _FEW * share)] * can_be_zero(design.distribution)
    fits = [_regression(design, rows) for rows, _ in choices]
    each = [
        Start([eta], dispersion, share)
        for (_, eta, dispersion), (_, share) in zip(fits, choices, strict=True)
    ]
    plain = fits[-1][0]
    units[0] = plain.unit
    return Starts(response_of(columns, design.family, plain), units, each)


def past_separation(
    model: CompositeParametrisation, rows: CompositeRows, starts: list[Parts]
) -> tuple[CompositeParametrisation, list[Parts]]:
    """Move the starts to where any separation of classes has run its course."""
    fixed = rows.fixed()
    if not (starts and 0 < fixed.size * rows.columns.n_main < _CHECKED):
        return model, starts
    found, forms = of_classes(fixed, rows.owners, rows.y, rows.weights)
    if found is None:
        return model, starts
    if found.rows.all():  # the effects have nothing left to explain
        model = model.without(model.structure.searched)
    return model, [(far_along(found, forms, start[0]), *start[1:]) for start in starts]


def _regression(design: Design, rows: Mask) -> tuple[Response, Floats, float]:
    """Fit the main predictor to some rows; return it for all, with the dispersion."""
    features, intercept = part_features(design, 0)
    part = replace(
        design, columns=columns_of(design).part(0), features=features, terms=()
    )
    some = part.select(rows)
    scaling = whiten(some.features, some.weights, intercept=intercept)
    response = Response.build(some, scaling)
    scaling = scaling.times(response.unit)
    fixed, y = scaling.apply(some.features), some.y - response.level
    penalty = np.zeros((fixed.shape[1],) * 2)
    regression = Regression(
        response, fixed, some.offset, y, some.totals, some.weights, penalty
    )
    coefficients, _ = regression.start()
    eta = scaling.apply(features) @ coefficients + design.offset + response.level
    return response, eta, regression.best_dispersion(coefficients)
