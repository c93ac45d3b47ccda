"""The scaled arrays on which a quadrature likelihood is built."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from skmix._engines.normal_effects.parametrisation import Parametrisation
from skmix._engines.regression import Separation
from skmix._engines.response import Response
from skmix._engines.scaling import Scaling
from skmix._model.design import Design
from skmix._utils.shards import InMemory, Shards
from skmix._utils.typing import Floats, Ints, Mask


@dataclass(frozen=True)
class ScaledRows:
    """Rows in any order, with the predictor ``offset + fixed() @ β + random @ u``."""

    response: Response
    features: Floats  # (n_rows, n_features)
    random: Floats  # (n_rows, d)
    offset: Floats  # (n_rows,)
    y: Floats  # (n_rows,)
    row_weights: Floats  # (n_rows,), multiply the rows' log densities
    codes: Ints  # (n_rows,), each row's group; no group is empty
    group_weights: Floats  # (n_groups,), multiply the groups' log-likelihoods
    penalty: Floats  # (p, p): βᵀ penalty β / 2 is taken off the log-likelihood
    trials: Floats | None = None  # (n_rows,)
    scaling: Scaling | None = None  # None if the features are the fixed design
    # On a cluster, the shards that hold the rows. The local arrays are then empty.
    remote: "Shards[ScaledRows] | None" = None

    @classmethod
    def of(
        cls, design: Design, response: Response, random: Floats, offset: Floats
    ) -> Self:
        """Return a design's arrays, as yet without coefficients to estimate."""
        if len(design.terms) == 1:
            weights = design.row_weights, design.term.codes, design.group_weights
        else:  # the groups of the largest factor, which serve only to find a start
            each = [term.codes for term in design.terms]
            codes = max(each, key=np.max) if each else np.zeros(len(offset), np.intp)
            weights = design.weights, codes, np.ones(codes.max() + 1)
        features, penalty = design.features[:, :0], np.zeros((0, 0))
        return cls(
            response,
            features,
            random,
            offset,
            design.y,
            *weights,
            penalty,
            design.trials,
        )

    @classmethod
    def for_fit(cls, design: Design, model: Parametrisation) -> Self:
        """Return the solver's arrays for the training rows."""
        columns, level = model.effect_columns(design), model.response.level
        random = np.vstack([np.empty((0, len(design.y))), *columns]).T
        each = partial(cls.for_fit, model=model)
        return replace(
            cls.of(design, model.response, random, design.offset),
            features=design.features,
            scaling=model.fixed,
            y=design.y - level if level else design.y,
            penalty=model.penalty,
            remote=design.remote.view(each) if design.remote else None,
        )

    def fixed(self, rows: Ints | None = None) -> Floats:
        """Return rows of the fixed design, which is not kept, to spare a copy of X."""
        features = self.features
        if rows is not None:  # take is fast only along the array's own order
            by_column = features.flags.f_contiguous
            features = features.T.take(rows, 1).T if by_column else features[rows]
        return features if self.scaling is None else self.scaling.apply(features)

    def separated(self, separation: Separation) -> Mask:
        """Tell which rows a separating direction predicts perfectly."""
        gains = self.separation_signs * (self.fixed() @ separation.direction)
        return gains / self.response.unit > separation.threshold

    @property
    def separation_signs(self) -> Floats:
        """Each row's separation sign, as `skmix._engines.regression` defines it."""
        return self.response.distribution.separation_signs(self.y, self.totals)

    @property
    def shards(self) -> "Shards[ScaledRows]":
        """The rows, wherever they are."""
        return self.remote or InMemory(self)

    @property
    def totals(self) -> Floats | float:
        """The trials as a family takes them."""
        return 1.0 if self.trials is None else self.trials

    @property
    def weights(self) -> Floats:
        """Each row's frequency."""
        return self.row_weights * self.group_weights[self.codes]
