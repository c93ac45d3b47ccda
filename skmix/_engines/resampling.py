"""One resample of the parametric bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skmix._model.design import Design
from skmix._model.fitted import FittedModel
from skmix._utils.typing import Floats, Mask
from skmix.families._ordinal import Ordinal, for_all_levels


@dataclass(frozen=True)
class Refit:
    """Draws responses from a fit, and fits them again."""

    fitted: FittedModel
    design: Design  # with frequency weights expanded into repeated rows
    fit: Callable[[Design], FittedModel]
    # The parameters that the design does not identify. They are returned as NaN.
    unidentified: Mask

    def __call__(self, seed: np.random.SeedSequence) -> Floats | None:
        """Return the parameters, infinite where separated; None on failure."""
        rng = np.random.default_rng(seed)
        try:
            design = self.design.thinned(rng)
            values = self._refit(replace(design, y=self.fitted.simulate(design, rng)))
        except (ValueError, np.linalg.LinAlgError):
            return None
        return None if values is None else np.where(self.unidentified, np.nan, values)

    def _refit(self, design: Design) -> Floats | None:
        refit = self.fit(design)
        diagnostics, parameters = refit.diagnostics, refit.parameters
        if diagnostics.no_maximum or not diagnostics.converged:
            return None
        decreasing, increasing = diagnostics.unbounded.T
        # A variance that is flagged as unbounded above was held at 0 for lack of
        # information. Its estimate is not infinite.
        finite = (decreasing == increasing) | parameters.positive
        values = np.where(
            finite, parameters.values, np.where(increasing, np.inf, -np.inf)
        )
        return np.where(diagnostics.unidentified, np.nan, values)


class OrdinalRefit(Refit):
    """The same for ordered levels, of which a resample may lack some."""

    def _refit(self, design: Design) -> Floats | None:
        family = self.fitted.ordinal
        assert family is not None
        counts = np.bincount(design.y.astype(int), design.weights, len(family.levels))
        ranks = np.cumsum(counts > 0) - 1
        if ranks[-1] < 1:
            return None
        present = Ordinal.of(family.link, family.levels, counts)
        y = ranks[design.y.astype(int)].astype(float)
        if (values := super()._refit(replace(design, family=present, y=y))) is None:
            return None
        others, thresholds = np.split(values, [-ranks[-1]])
        return np.r_[others, for_all_levels(thresholds, counts > 0)]
