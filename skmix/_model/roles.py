"""The role of each column of X, and what else a fit was given."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from skmix._model.columns import Columns, Factor
from skmix._model.frame import Frame
from skmix._utils.typing import Floats

_ROLES = ("group", "offset", "trials", "variance")


@dataclass(frozen=True, kw_only=True)
class ColumnRoles(Columns):
    """Roles given by arguments. A column with no role of its own is a feature."""

    group: int | None
    offset: int | None
    trials: int | None
    variance: int | None
    random: list[int]  # the columns that form Z, the random effects' design matrix
    slopes: list[int]  # the features that are random slopes too
    random_intercept: bool
    covariance: Literal["full", "diag"]
    given: list[str]  # the arguments of fit that later calls need too

    @classmethod
    def assign(
        cls, frame: Frame, arguments: Mapping[str, Any], given: list[str]
    ) -> Self:
        """Find the columns that an estimator's arguments name."""
        names, roles = frame.names, {}
        for role in (f"{role}_column" for role in _ROLES):
            key = arguments.get(role)
            roles[role] = [] if key is None else [frame.locate(key, role)]
        keys = arguments.get("random_columns")
        random = roles["random_columns"] = frame.locate_all(keys, "random_columns")
        if keys is not None and not random:
            raise ValueError("random_columns lists no column of X.")
        owners: dict[int, str] = {}
        for role, positions in roles.items():
            for position in positions:
                if owners.setdefault(position, role) != role:
                    raise ValueError(
                        f"{owners[position]} and {role} both name '{names[position]}'. "
                        "A column can have only one role."
                    )
        slopes = frame.locate_all(arguments.get("random_slopes"), "random_slopes")
        for position in owners.keys() & slopes:
            raise ValueError(
                f"random_slopes must list features, but '{names[position]}' is the "
                f"{owners[position].replace('_', ' ')}."
            )
        single: dict[str, Any] = {
            role: next(iter(roles[f"{role}_column"]), None) for role in _ROLES
        }
        return cls(
            names=names,
            named=frame.named,
            **single,
            random=random,
            slopes=slopes,
            intercept=bool(arguments.get("fit_intercept", False)),
            random_intercept=bool(arguments.get("random_intercept", True)),
            covariance=arguments.get("covariance_type", "full"),
            given=given,
        )

    @property
    def features(self) -> list[int]:
        """The positions in X of the fixed-effect features."""
        reserved = {getattr(self, role) for role in _ROLES}.union(self.random)
        return [i for i in range(len(self.names)) if i not in reserved]

    @property
    def coefficient_names(self) -> list[str]:
        """The names of the fixed effects."""
        return ["intercept"] * self.intercept + [self.names[k] for k in self.features]

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The random effects of the one factor."""
        slopes = [self.names[position] for position in self.slopes]
        effects = ["intercept"] * self.random_intercept + slopes
        blocks = (len(effects),) if self.covariance == "full" else (1,) * len(effects)
        return (Factor(None, effects, blocks),)

    def renamed(self, names: Any) -> Self:
        """Return the same roles for columns with other names."""
        return replace(self, names=self._read_names(names))

    def per_column(self, coefficients: Floats) -> Floats:
        """Return one entry for each column of X, with 0 for a non-feature."""
        full = np.zeros(len(self.names))
        full[self.features] = coefficients
        return full
