"""The role of each column of X, and the rows read by those roles."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skmix._arguments import locate, locate_all
from skmix._estimator.groups import read_labels, same_partition
from skmix._estimator.state import record
from skmix._estimator.table import Table
from skmix._typing import Floats, Labels


@dataclass(frozen=True)
class Rows:
    """Validated rows of X in the user's units; they share no number with X."""

    features: Floats  # (n_rows, n_features)
    offset: Floats | None
    labels: Labels | None


@record("columns")
@dataclass(frozen=True)
class Columns:
    """Which columns of X hold the groups and the offset; the rest are features."""

    names: list[str]
    group: int | None
    offset: int | None

    @classmethod
    def assign(cls, table: Table, group_column: Any, offset_column: Any) -> Self:
        """Find the columns that the constructor's arguments name."""
        group, offset = (
            None if key is None else locate(key, table.names, argument)
            for key, argument in [
                (group_column, "group_column"),
                (offset_column, "offset_column"),
            ]
        )
        if group is not None and group == offset:
            raise ValueError(
                f"group_column and offset_column both name '{table.names[group]}'."
            )
        return cls(table.names, group, offset)

    @property
    def features(self) -> list[int]:
        """The positions in X of the fixed-effect features."""
        reserved = (self.group, self.offset)
        return [i for i in range(len(self.names)) if i not in reserved]

    @property
    def feature_names(self) -> list[str]:
        """The names of the fixed-effect features."""
        return [self.names[position] for position in self.features]

    def among_features(self, keys: Any, argument: str) -> list[int]:
        """Turn names or positions in X into positions among the features."""
        positions = [] if keys is None else locate_all(keys, self.names, argument)
        features = self.features
        for position in set(positions).difference(features):
            raise ValueError(
                f"{argument} must list features, but '{self.names[position]}' is the "
                f"{'group' if position == self.group else 'offset'} column."
            )
        return [features.index(position) for position in positions]

    def spread(self, coefficients: Floats) -> Floats:
        """Return one entry for each column of X, with 0 where it is no feature."""
        full = np.zeros(len(self.names))
        full[self.features] = coefficients
        return full

    def read(self, table: Table, groups: Any) -> Rows:
        """Read the rows, with labels from the group column or from ``groups``."""
        labels = None
        if groups is not None:
            labels = read_labels(groups, "groups")
            check_length(labels, table.n_rows, "groups")
        if self.group is not None:
            given, labels = labels, table.labels(self.group)
            if given is not None and not same_partition(given, labels):
                raise ValueError(
                    f"groups disagrees with the group column '{self.names[self.group]}'"
                    ". Give the groups one way only."
                )
        offset = None if self.offset is None else table.numbers([self.offset])[:, 0]
        return Rows(table.numbers(self.features), offset, labels)


def check_length(values: np.ndarray, n_rows: int, name: str) -> None:
    """Require one value for each row of X."""
    if len(values) != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_rows} rows but {name} "
            f"has {len(values)}. Give one value for each row."
        )
