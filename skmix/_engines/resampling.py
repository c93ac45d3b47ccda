"""One resample of the parametric bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skmix._model.design import Design
from skmix._model.fitted import FittedModel
from skmix._utils.typing import Floats, Mask


@dataclass(frozen=True)
class Refit:
    """Draws responses from a fit, and fits them again."""

    fitted: FittedModel
    design: Design  # with its copies written out
    fit: Callable[[Design], FittedModel]
    unidentified: Mask  # the parameters that every refit would leave where it started

    def __call__(self, seed: np.random.SeedSequence) -> Floats | None:
        """Return the parameters, infinite where separated; None on failure."""
        rng = np.random.default_rng(seed)
        try:
            design = self.design.thinned(rng)
            refit = self.fit(replace(design, y=self.fitted.simulate(design, rng)))
        except (ValueError, np.linalg.LinAlgError):
            return None
        diagnostics, parameters = refit.diagnostics, refit.parameters
        if diagnostics.no_maximum or not diagnostics.converged:
            return None
        falling, rising = diagnostics.unbounded.T
        # A variance with no upper end is held at 0, and is not infinite itself.
        finite = (falling == rising) | parameters.positive
        values = np.where(finite, parameters.values, np.where(rising, np.inf, -np.inf))
        return np.where(self.unidentified | diagnostics.unidentified, np.nan, values)
