"""Reading the rows, the random design and the prior of a two-variance model."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from skmix._estimator.base import MixedModel
from skmix._estimator.columns import Rows
from skmix._estimator.groups import match_groups
from skmix._estimator.sample import Sample, read_weights
from skmix._estimator.targets import read_numbers
from skmix._messages import warn
from skmix.exceptions import GroupsWarning
from skmix.two_variance._criterion import Prior
from skmix.two_variance._effects import Effects
from skmix.two_variance._matrices import Noise, Structure, read_design
from skmix.two_variance._model import Data, Model


class TwoVarianceReader(MixedModel):
    """Knows which of the three random designs a model has, and reads data for it."""

    random_columns: Any
    random_covariance: Any
    random_precision: Any
    _model: Model
    _effects: Effects

    def _read_training_data(
        self, X: Any, y: Any, groups: Any, weights: Any, Z: Any, residual: Any
    ) -> Data:
        rows = self._read_training_rows(X, groups)
        given = {
            "groups": rows.labels is not None or self.row_effects,
            "random_columns": rows.random is not None,
            "Z": Z is not None,
        }
        if given["groups"] and self.group_column is None and sum(given.values()) > 1:
            # Routing sends groups that were meant for a splitter.
            rows, given["groups"] = replace(rows, labels=None), self.row_effects
        kinds = [kind for kind in given if given[kind]]
        if len(kinds) > 1:
            raise ValueError(f"There is one random design; got {' and '.join(kinds)}.")
        self._design = kinds[0] if kinds else "groups"
        self._has_noise = residual is not None
        grouped = self._design == "groups"
        self._structure = Structure.read(
            self.random_covariance, self.random_precision, grouped=grouped
        )
        if self._structure.levels is not None and rows.labels is None:
            raise ValueError(
                "random_covariance and random_precision need groups, random_columns or "
                "Z, to say which row has which effect. For one effect a row, pass the "
                "row numbers as groups."
            )
        return self._gather(rows, y, weights, Z, residual)

    def _read_data(
        self,
        X: Any,
        y: Any,
        groups: Any,
        weights: Any,
        Z: Any,
        residual: Any,
        *,
        blank: bool = False,
    ) -> Data:
        """Read rows for a fitted model; ``blank`` puts zeros for the response."""
        rows = self._read_rows(X, groups, needs_groups=True)
        y = np.zeros(len(rows.features)) if blank else y
        if self._design == "Z" and Z is None:
            raise ValueError("The model was fitted with Z=, so this needs Z too.")
        if self._structure.levels is not None and rows.labels is None:
            raise ValueError("The model's groups are related, so this needs groups.")
        self._expect_noise(residual)
        return self._gather(rows, y, weights, self._check_design(Z, rows), residual)

    def _expect_noise(self, residual: Any) -> None:
        if residual is None and self._has_noise:
            warn(
                "The model was fitted with residual_covariance= but got none here, so "
                "it is taken as the identity. Scorers do not pass it on.",
                UserWarning,
            )

    def _gather(self, rows: Rows, y: Any, weights: Any, Z: Any, residual: Any) -> Data:
        n = len(rows.features)
        response, weights = read_numbers(y, n), read_weights(weights, n)
        Z = rows.random if Z is None else read_design(Z, n)
        if Z is not None and not weights.all():
            Z = Z[weights > 0]
        sample = Sample.build(rows, response, weights)
        return Data.build(sample, Z, self._structure, Noise.read(residual, weights))

    def _check_design(self, Z: Any, rows: Rows) -> Any:
        if Z is None:
            return None
        if self._design != "Z":
            raise ValueError("The model was fitted without Z=, so it takes none here.")
        Z = read_design(Z, len(rows.features))
        if Z.shape[1] != len(self.groups_):
            raise ValueError(
                f"Z has {Z.shape[1]} columns, but had {len(self.groups_)} at fit."
            )
        return Z

    def _read_to_predict(
        self, X: Any, groups: Any, effects: str, Z: Any
    ) -> tuple[Rows, Any]:
        """Return the rows and their Z, which has zeros for an unseen group."""
        check_is_fitted(self)
        free = self._model.free
        if free is not None and free.size and effects == "marginal":
            effects = "posterior"  # Z is needed for the effects that count as fixed
        rows, positions = self._read_rows_to_predict(X, groups, effects)
        Z, levels = self._check_design(Z, rows), self._structure.levels
        if effects in ("marginal", "zero"):
            return rows, None
        if self._design == "Z" and Z is None:
            warn(
                "The model was fitted with Z= but got none here, so the random effects "
                "are left out. Scorers and cross_val_predict do not pass Z on: put its "
                "columns in X and name them with random_columns=.",
                GroupsWarning,
            )
        if self._design != "groups":
            return rows, rows.random if Z is None else Z
        if levels is not None and rows.labels is not None:
            positions = match_groups(rows.labels, levels)
        seen = np.flatnonzero(positions >= 0)
        shape = len(positions), len(self._effects.means)
        return rows, sparse.csr_array(
            (np.ones(len(seen)), (seen, positions[seen])), shape
        )


def read_prior(prior: Any) -> Prior:
    """Check an estimator's ``prior``."""
    if prior is None:
        return Prior()
    try:
        shapes, scales = np.array(prior, dtype=float).reshape(2, 2).T
    except (TypeError, ValueError):
        raise ValueError(
            f"prior must be ((shape_e, scale_e), (shape_s, scale_s)); got {prior!r}."
        ) from None
    if not (np.isfinite([shapes, scales]).all() and min(*shapes, *scales) >= 0):
        raise ValueError(f"prior must hold finite numbers >= 0; got {prior!r}.")
    if not scales[1]:
        raise ValueError(
            "prior needs a positive scale for the random variance: without one, the "
            "posterior grows without limit as that variance goes to 0."
        )
    c, d = (2 * shapes + 2).tolist(), (2 * scales).tolist()
    return Prior((c[0], c[1]), (d[0], d[1]))
