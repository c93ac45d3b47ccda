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
    design: Design  # with frequency weights expanded into repeated rows
    fit: Callable[[Design], FittedModel]
    # The parameters that the design does not identify. They are returned as NaN.
    unidentified: Mask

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
        decreasing, increasing = diagnostics.unbounded.T
        # A variance that is flagged as unbounded above was held at 0 for lack of
        # information. Its estimate is not infinite.
        finite = (decreasing == increasing) | parameters.positive
        values = np.where(
            finite, parameters.values, np.where(increasing, np.inf, -np.inf)
        )
        return np.where(self.unidentified | diagnostics.unidentified, np.nan, values)
