"""Nesting of two models that keep the same rows, whatever their columns' coding."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skmix._engines.scaling import Scaling, whiten
from skmix._model.design import Design
from skmix._model.fitted import FittedModel
from skmix._utils.typing import Floats

# A column lies in a span if its residual is at most this share of its length.
_SPANNED = 1e-6


@dataclass(frozen=True)
class SharedRows:
    """The designs of a smaller and a larger model, and their fixed scalings."""

    designs: tuple[Design, Design]
    scalings: list[Scaling]

    @classmethod
    def of(cls, smaller: FittedModel, larger: FittedModel) -> Self | None:
        """Return None unless both keep the same rows in one order."""
        if smaller.design is None or larger.design is None:
            return None
        designs = smaller.design, larger.design
        for field in ("y", "weights", "totals"):
            if not np.array_equal(*(getattr(design, field) for design in designs)):
                return None
        scalings = [
            whiten(design.features, design.weights, intercept=model.fixed.intercept)
            for design, model in zip(designs, (smaller, larger), strict=True)
        ]
        return cls(designs, scalings)

    def spans_fixed(self) -> bool:
        """Tell whether the larger model has every fixed predictor of the smaller."""
        small, large = self.designs
        inner, outer = map(
            Scaling.apply, self.scalings, (small.features, large.features)
        )
        return _spans(outer, np.column_stack([inner, small.offset - large.offset]))

    def recoding(self) -> float:
        """Return what the larger model's REML value gains in the smaller's coding."""
        return (self.scalings[1].log_scale - self.scalings[0].log_scale) / 2


def _spans(outer: Floats, inner: Floats) -> bool:
    outer = outer / np.linalg.norm(outer, axis=0)
    left = inner - outer @ np.linalg.lstsq(outer, inner)[0]
    lengths = np.linalg.norm(left, axis=0), np.linalg.norm(inner, axis=0)
    return bool(np.all(lengths[0] <= _SPANNED * lengths[1]))
