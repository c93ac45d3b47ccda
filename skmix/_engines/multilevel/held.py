"""The effects of some rows, with the model's parameters held.

The predictor is η = offset + Ab, where b is standard normal and A holds each term's
columns times a square root of its Σ. The precision of b is M = AᵀWA + I.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from skmix._engines.multilevel.elimination import Elimination
from skmix._engines.multilevel.layout import Layout
from skmix._engines.multilevel.modes import ModeSearch
from skmix._engines.multilevel.products import RandomDesign
from skmix._engines.multilevel.rows import Rows
from skmix._engines.normal_effects.record import NormalEffectsFit
from skmix._engines.normal_effects.rows import ScaledRows
from skmix._model.design import Design
from skmix._model.fitted import FittedModel
from skmix._utils.linalg import square_root
from skmix._utils.typing import Floats

# The residual variance of an exact fit is raised to this share of the effects'.
_LEAST_SHARE = 1e-10


class HeldModel:
    """A design's rows, given each of its terms' part of Aᵀ, (d, n_rows)."""

    def __init__(
        self, fitted: FittedModel, design: Design, columns: list[Floats]
    ) -> None:
        self.design = design
        self.layout = Layout(design.terms, [len(z) for z in columns])
        self.random = RandomDesign(self.layout, columns)
        self._roots = [np.eye(len(z)) for z in columns]
        self._last: tuple[Elimination, Floats] | None = None
        self.distribution, self._rows = fitted.distribution, None
        self.weights = design.weights
        if self.distribution.is_normal:
            least = _LEAST_SHARE * fitted.effect_variance or 1e-100
            self.distribution = self.distribution.at(
                {"dispersion": max(fitted.dispersion, least)}
            )
            self.weights = self.weights / (
                1 if design.variances is None else design.variances
            )
            return
        assert isinstance(fitted, NormalEffectsFit)
        response = fitted.response
        self.distribution = response.at(fitted.family_params)
        arrays = ScaledRows.of(design, response, design.features, design.offset)
        self._rows = arrays, (np.zeros(0), np.eye(0), fitted.family_params)

    @classmethod
    def of(cls, fitted: FittedModel, design: Design) -> Self:
        """Take every group as new."""
        pairs = zip(design.terms, map(square_root, fitted.covariances), strict=True)
        return cls(fitted, design, [term.times(root).T.copy() for term, root in pairs])

    def derivatives(
        self, eta: Floats, rows: slice | np.ndarray = slice(None)
    ) -> tuple[Floats, Floats]:
        """Return the log-likelihood's slope in each η, and its curvature's size."""
        design, weights = self.design, self.weights[rows]
        trials = 1.0 if design.trials is None else design.trials[rows]
        first, second, _ = self.distribution.derivatives(design.y[rows], eta, trials)
        return weights * first, weights * np.abs(second)

    def factorise(self, curvatures: Floats) -> Elimination:
        """Return M for the rows' weights W."""
        products = self.random.cross_products(curvatures)
        return Elimination(self.layout, products, self._roots)

    def solve(self, system: Elimination, values: Floats) -> Floats:
        """Return M⁻¹Aᵀv for some vectors over the rows: (c, n_rows) to (c, q)."""
        return system.solve(self.random.gather(values))[1]

    def mode(self, offset: Floats) -> tuple[Floats, Floats, Elimination]:
        """Return the most likely b, (1, q), and η and M there."""
        if self._rows is not None:
            arrays, parts = self._rows
            rows = Rows(replace(arrays, offset=offset), arrays.features, parts)
            modes, eta = ModeSearch(rows, self.random, self._roots).run(self._last)
            system = self.factorise(self.derivatives(eta)[1])
        else:
            slopes, curvatures = self.derivatives(offset)
            system = self._last[0] if self._last else self.factorise(curvatures)
            modes = self.solve(system, slopes[None])
            eta = offset + self.random.scatter(modes[0])
        self._last = system, modes
        return modes, eta, system

    def log_likelihood(self, offset: Floats) -> tuple[float, Floats]:
        """Return Laplace's approximation, up to a constant, and η at the mode."""
        (modes, eta, system), design = self.mode(offset), self.design
        rows = self.weights @ self.distribution.log_density(
            design.y, eta, design.totals
        )
        return float(rows - (np.sum(modes**2) + system.log_determinant) / 2), eta
