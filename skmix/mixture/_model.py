"""The link between the user's mixture model and the solver's scaled one.

With a free support the features are centred, and the points absorb the shift. A
restricted support is a statement about the user's own origin, which then stays.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from skmix._estimator.glm import Regression
from skmix._estimator.response import Response
from skmix._estimator.sample import Sample
from skmix._estimator.scaling import Scaling, whiten
from skmix._estimator.state import record
from skmix._typing import Floats
from skmix.families import Family
from skmix.mixture._design import Design, Domain
from skmix.mixture._known_variances import row_constants, with_known_variances
from skmix.mixture._state import State
from skmix.mixture._tuned import make_components


@record("mixture")
@dataclass(frozen=True)
class Mixture:
    """Parameters in the user's units."""

    params: Floats  # the slopes, then any dispersion
    support: Floats
    weights: Floats


@record("mixture model")
@dataclass(frozen=True)
class Model:
    """A family and a domain, with the scalings that the training rows gave them."""

    response: Response
    domain: Domain
    scaling: Scaling  # with an intercept if the support is free

    @classmethod
    def build(cls, sample: Sample, family: Family, domain: Domain) -> Self:
        """Scale the columns of the training rows."""
        scaling = whiten(sample.features, sample.weights, intercept=domain.free)
        response = with_known_variances(Response.build(family, sample, scaling), sample)
        scaled = replace(scaling, transform=scaling.transform * response.unit)
        return cls(response, domain, scaled)

    @property
    def slopes(self) -> Scaling:
        """The scaling of the features alone, apart from their centring."""
        skip = int(self.scaling.intercept)
        zeros = np.zeros_like(self.scaling.center)
        return Scaling(False, zeros, self.scaling.transform[skip:, skip:])

    def design(self, sample: Sample) -> Design:
        """Return the solver's arrays for a sample."""
        order = np.argsort(sample.codes, kind="stable")
        fixed = self.slopes.apply(sample.features[order] - self.scaling.center)
        constants = row_constants(sample)
        return Design(
            response=self.response,
            domain=self.domain,
            fixed=np.ascontiguousarray(fixed.T),
            offset=sample.offset[order],
            y=sample.y[order] - self.response.level,
            trials=constants[order] if isinstance(constants, np.ndarray) else 1.0,
            weights=sample.row_weights[order],
            codes=sample.codes[order],
            counts=sample.group_weights,
        )

    def sorted_features(self, sample: Sample) -> Floats:
        """Return the user's features in the order of `design`."""
        return sample.features[np.argsort(sample.codes, kind="stable")]

    def regression(self, sample: Sample) -> Regression:
        """Return the model with one point: an intercept, if the scaling has one."""
        design = self.scaling.apply(sample.features)
        y, penalty = sample.y - self.response.level, np.zeros((design.shape[1],) * 2)
        return Regression(
            self.response,
            design,
            sample.offset,
            y,
            row_constants(sample),
            sample.weights,
            penalty,
        )

    def parameters(self, b: Floats) -> Floats:
        """Return ``params_``."""
        transform = self.slopes.transform
        p = transform.shape[1]
        return np.concatenate([transform @ b[:p], self.response.dispersions(b[p:])])

    def jacobian(self, b: Floats) -> Floats:
        """Return the derivative of `parameters`."""
        transform = self.slopes.transform
        slopes = np.diag(self.response.slopes(b[transform.shape[1] :]))
        return np.asarray(block_diag(transform, slopes))

    def vector(self, params: Floats) -> Floats:
        """Invert `parameters`."""
        p = len(self.scaling.center)
        spread = self.response.spread(params[-1] if self.response.size else 1.0)
        return np.concatenate([self.slopes.from_user(params[:p]), spread])

    def to_user(self, b: Floats, support: Floats, weights: Floats) -> Mixture:
        """Return the user's parameters."""
        params = self.parameters(b)
        return Mixture(params, support - self.shift(params), weights)

    def state(self, design: Design, mixture: Mixture) -> State:
        """Return the solver's state for the user's parameters."""
        components = make_components(design, self.vector(mixture.params))
        support = mixture.support + self.shift(mixture.params)
        return State(components, support, mixture.weights)

    def shift(self, params: Floats) -> float:
        """Return what the solver's points have over the user's."""
        center = self.scaling.center
        return float(center @ params[: len(center)]) - self.response.level
