"""The role of each column of X, and the rows read by those roles."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skmix._arguments import locate, locate_all
from skmix._estimator.groups import read_labels, same_partition
from skmix._estimator.state import record
from skmix._estimator.table import Table
from skmix._typing import Floats, Labels

_ROLES = ("group_column", "offset_column", "trials_column", "variance_column")


@dataclass(frozen=True)
class Rows:
    """Validated rows of X in the user's units; they share no number with X."""

    features: Floats  # (n_rows, n_features)
    offset: Floats | None
    labels: Labels | None
    trials: Floats | None
    random: Floats | None  # (n_rows, n_random_columns)
    variances: Floats | None = None


@record("columns")
@dataclass(frozen=True)
class Columns:
    """Which columns of X have a role of their own; the rest are features."""

    names: list[str]
    group: int | None
    offset: int | None
    trials: int | None
    random: list[int]
    variance: int | None = None

    @classmethod
    def assign(cls, table: Table, arguments: Mapping[str, Any]) -> Self:
        """Find the columns that an estimator's arguments name."""
        names, roles = table.names, {}
        for role in _ROLES:
            key = arguments.get(role)
            roles[role] = [] if key is None else [locate(key, names, role)]
        keys = arguments.get("random_columns")
        keys = range(len(names))[keys] if isinstance(keys, slice) else keys
        random = [] if keys is None else locate_all(keys, names, "random_columns")
        if keys is not None and not random:
            raise ValueError("random_columns lists no column of X.")
        owners: dict[int, str] = {}
        for role, positions in (roles | {"random_columns": random}).items():
            for position in positions:
                if owners.setdefault(position, role) != role:
                    raise ValueError(
                        f"{owners[position]} and {role} both name '{names[position]}'."
                    )
        group, offset, trials, variance = (
            next(iter(found), None) for found in roles.values()
        )
        return cls(names, group, offset, trials, random, variance)

    @property
    def features(self) -> list[int]:
        """The positions in X of the fixed-effect features."""
        reserved = {self.group, self.offset, self.trials, self.variance, *self.random}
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
            role = {self.group: "group", self.offset: "offset"}.get(position, "trials")
            raise ValueError(
                f"{argument} must list features, but '{self.names[position]}' is the "
                f"{role} column."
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
        offset, trials, variances = (
            None if position is None else table.numbers([position])[:, 0]
            for position in (self.offset, self.trials, self.variance)
        )
        random = table.numbers(self.random) if self.random else None
        features = table.numbers(self.features)
        return Rows(features, offset, labels, trials, random, variances)


def check_length(values: np.ndarray, n_rows: int, name: str) -> None:
    """Require one value for each row of X."""
    if len(values) != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_rows} rows but {name} "
            f"has {len(values)}. Give one value for each row."
        )
