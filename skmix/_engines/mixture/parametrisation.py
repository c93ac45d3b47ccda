"""The map between the user's mixture model and the solver's scaled one.

With an unrestricted support the features are centred, and the support points absorb the
shift. A restricted support is given relative to the user's own origin, so the features
are then not centred.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from skmix._engines.mixture.arrays import Domain, MixtureArrays
from skmix._engines.mixture.known_variances import row_constants, with_known_variances
from skmix._engines.mixture.state import State
from skmix._engines.mixture.tuned import make_components
from skmix._engines.regression import Regression
from skmix._engines.response import Response
from skmix._engines.scaling import Scaling, whiten
from skmix._model.design import Design
from skmix._utils.typing import Floats
from skmix.families._distribution import Distribution


@dataclass(frozen=True)
class Mixture:
    """Parameters in the user's units."""

    params: Floats  # the slopes, then any dispersion
    support: Floats
    weights: Floats

    @property
    def median(self) -> float:
        """The median of the mixing distribution."""
        return float(self.support[np.searchsorted(np.cumsum(self.weights), 0.5 - 1e-9)])


@dataclass(frozen=True)
class MixtureParametrisation:
    """A family and a domain, with the scalings that the training rows gave them."""

    response: Response
    domain: Domain
    scaling: Scaling  # with an intercept if the support is free

    @classmethod
    def build(cls, design: Design, domain: Domain) -> Self:
        """Scale the columns of the training rows."""
        _check_family(design.distribution)
        scaling = whiten(design.features, design.weights, intercept=domain.free)
        response = with_known_variances(Response.build(design, scaling), design)
        return cls(response, domain, scaling.times(response.unit))

    @classmethod
    def plain(cls, design: Design, unit: float) -> Self:
        """Return the parametrisation for rows whose fixed part is all in the offset."""
        response = with_known_variances(Response.of(design.distribution, unit), design)
        return cls(response, Domain(), Scaling(False, np.zeros(0), np.zeros((0, 0))))

    @property
    def slopes(self) -> Scaling:
        """The scaling of the features alone, apart from their centring."""
        skip = int(self.scaling.intercept)
        zeros = np.zeros_like(self.scaling.center)
        return Scaling(False, zeros, self.scaling.transform[skip:, skip:])

    def arrays(self, design: Design) -> MixtureArrays:
        """Return the solver's arrays for a design."""
        order = np.argsort(design.term.codes, kind="stable")
        fixed = self.slopes.apply(design.features[order] - self.scaling.center)
        constants = row_constants(design)
        return MixtureArrays(
            response=self.response,
            domain=self.domain,
            fixed=np.ascontiguousarray(fixed.T),
            offset=design.offset[order],
            y=design.y[order] - self.response.level,
            trials=constants[order] if isinstance(constants, np.ndarray) else 1.0,
            weights=design.row_weights[order],
            codes=design.term.codes[order],
            counts=design.group_weights,
        )

    def sorted_features(self, design: Design) -> Floats:
        """Return the user's features with the rows sorted by group, as in `arrays`."""
        return design.features[np.argsort(design.term.codes, kind="stable")]

    def regression(self, design: Design) -> Regression:
        """Return the model with one point: an intercept, if the scaling has one."""
        fixed, y = self.scaling.apply(design.features), design.y - self.response.level
        rows = design.offset, y, row_constants(design), design.weights
        return Regression(self.response, fixed, *rows, np.zeros((fixed.shape[1],) * 2))

    def parameters(self, b: Floats) -> Floats:
        """Return ``params_``."""
        transform = self.slopes.transform
        p = transform.shape[1]
        return np.concatenate([transform @ b[:p], self.response.to_user(b[p:])])

    def jacobian(self, b: Floats) -> Floats:
        """Return the derivative of `parameters`."""
        transform = self.slopes.transform
        slopes = np.diag(self.response.slopes(b[transform.shape[1] :]))
        return np.asarray(block_diag(transform, slopes))

    def vector(self, params: Floats) -> Floats:
        """Invert `parameters`."""
        p = len(self.scaling.center)
        dispersion_param = self.response.with_dispersion(
            params[-1] if self.response.size else 1.0
        )
        return np.concatenate([self.slopes.from_user(params[:p]), dispersion_param])

    def to_user(self, b: Floats, support: Floats, weights: Floats) -> Mixture:
        """Return the user's parameters."""
        params = self.parameters(b)
        return Mixture(params, support - self.shift(params), weights)

    def state(self, arrays: MixtureArrays, mixture: Mixture) -> State:
        """Return the solver's state for the user's parameters."""
        components = make_components(arrays, self.vector(mixture.params))
        support = mixture.support + self.shift(mixture.params)
        return State(components, support, mixture.weights)

    def shift(self, params: Floats) -> float:
        """Return the solver's support points minus the user's."""
        center = self.scaling.center
        return float(center @ params[: len(center)]) - self.response.level


# The built-in families for which the scan is known to find every support point.
_SCANNED_FAMILIES = (
    "binomial",
    "gamma",
    "gaussian",
    "negative_binomial",
    "poisson",
    "student_t",
)


def _check_family(distribution: Distribution) -> None:
    """Refuse what the scan for support points does not allow for."""
    declared = getattr(distribution.family, "_declaration", None)
    if declared and declared.name not in _SCANNED_FAMILIES:
        raise ValueError(
            f"A mixture cannot take the {declared.name} family; it takes "
            f"{', '.join(_SCANNED_FAMILIES)}. For normal random effects, use "
            "MixedEffectsRegressor or AGHQMixedRegressor."
        )
    others = [p.name for p in distribution.parameters if p.name != "dispersion"]
    if others or distribution.has_invalid_range:
        cure = (
            f"Give the family its {others[0]}"
            if others
            else "Use the family's own link"
        )
        raise ValueError(
            "A mixture needs a family that is valid at any intercept, with no "
            f"parameter to estimate but a dispersion; got {distribution.family}. "
            f"{cure}."
        )
