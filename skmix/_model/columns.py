"""How a model reads X, and the names that this gives its parameters."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np

from skmix._model.structures import Structure, structures_of
from skmix._utils.linalg import block_diagonal
from skmix._utils.typing import Floats, Ints, Labels
from skmix.families import Family
from skmix.families._distribution import Distribution
from skmix.families._ordinal import Ordinal


@dataclass(frozen=True)
class Factor:
    """The random effects of one grouping factor, whose covariance matrix is Σ."""

    name: str | None  # None for an estimator without a formula
    effects: list[str]
    blocks: tuple[int, ...]  # the sizes of the runs of effects that may be correlated
    structures: tuple[str, ...] = ()  # each block's, unless all are unstructured

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        """The rows and columns of the entries of Σ that are parameters."""
        starts = accumulate(self.blocks, initial=0)
        each = [
            np.add(structure.entries(d), next(starts)) for structure, d in self._parts
        ]
        rows, columns = np.hstack([np.zeros((2, 0), dtype=np.intp), *each])
        return rows, columns

    @property
    def parameter_names(self) -> list[str]:
        """The names of those entries."""
        effects, of = self.effects, "" if self.name is None else f" | {self.name}"
        return [
            f"var({effects[i]}{of})"
            if i == j
            else f"cov({effects[j]},{effects[i]}{of})"
            for i, j in zip(*self.entries, strict=True)
        ]

    def covariance(self, values: Floats) -> Floats:
        """Return Σ from those entries."""
        stops = np.cumsum(
            [len(structure.entries(d)[0]) for structure, d in self._parts]
        )
        pairs = zip(self._parts, np.split(values, stops[:-1]), strict=True)
        return block_diagonal(
            [structure.covariance(own, d) for (structure, d), own in pairs]
        )

    @property
    def _parts(self) -> list[tuple[Structure, int]]:
        return list(
            zip(structures_of(self.blocks, self.structures), self.blocks, strict=True)
        )


@dataclass(frozen=True, kw_only=True)
class Columns(ABC):
    """The columns' roles, whether an estimator's arguments or a formula gave them."""

    names: list[str]
    named: bool  # whether X had column names
    intercept: bool
    classes: Labels | None = None  # a classifier's, sorted
    levels: Labels | None = None  # the same in their own order, if they have one
    n_dropped: int = 0  # the training rows left out for a missing value

    @property
    def response_name(self) -> str | None:
        """The left side of a formula, if there is one."""
        return None

    @property
    def event(self) -> str | None:
        """The class that a binary model's coefficients are about, as in ``y = 1``."""
        if self.classes is None or self.levels is not None or len(self.classes) > 2:
            return None
        return f"{self.response_name or 'y'} = {self.classes[1]}"

    @property
    @abstractmethod
    def coefficient_names(self) -> list[str]:
        """The names of the fixed effects."""

    @property
    @abstractmethod
    def factors(self) -> tuple[Factor, ...]:
        """The random effects, in the order of a design's terms."""

    @abstractmethod
    def renamed(self, names: Any) -> Self:
        """Return the same model for columns with other names."""

    def parameter_names(self, family: Family) -> list[str]:
        """Name the coefficients, each factor's entries of Σ, and the family's own."""
        entries = [name for factor in self.factors for name in factor.parameter_names]
        if isinstance(family, Ordinal):
            return self.coefficient_names[1:] + entries + family.threshold_names
        own = [parameter.name for parameter in Distribution.of(family).parameters]
        return self.coefficient_names + entries + own

    def place(self, name: str) -> int | None:
        """Return the position of the predictor "zero" or "dispersion", if it has it."""
        return None

    def chosen(self, predictor: Any) -> dict[str, int] | None:
        """Return the coefficients that ``predictor=`` picks by name; None for all."""
        if predictor is not None:
            raise ValueError(
                f"This model has a single predictor, so predictor must be None; got "
                f"{predictor!r}."
            )
        return None

    def fixed_levels(self) -> list[tuple[str, Labels]]:
        """Return each categorical variable's name and levels."""
        return []

    def cure_for_aliasing(self) -> str:
        """Say what to do about a fixed effect that was dropped."""
        return "Remove it; for one-hot columns use OneHotEncoder(drop='first')."

    def per_column(self, coefficients: Floats) -> Floats:
        """Return the features' coefficients as ``coef_`` lists them."""
        return coefficients

    def _read_names(self, names: Any) -> list[str]:
        if len(names) != len(self.names):
            raise ValueError(
                f"feature_names must name all {len(self.names)} columns of X; "
                f"got {len(names)} names."
            )
        return list(map(str, names))
