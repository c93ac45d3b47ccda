"""Estimates and tests of linear combinations of the fixed effects."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import chdtrc, fdtrc, stdtr, stdtrit

from skmix._inference.small_sample import choose_small_sample, joint_df, single_df
from skmix._model.fitted import FittedModel, SmallSample
from skmix._model.formula.columns import FormulaColumns
from skmix._utils.arguments import locate
from skmix._utils.linalg import row_chunks, square_root
from skmix._utils.summary import above_zero
from skmix._utils.typing import Floats, Mask

# A sum counts as 0 if it is below this, relative to the sizes of its terms.
_ZERO = 1e-7
# SciPy's t distribution does not take infinite degrees of freedom in every release.
MANY_DF = 1e12


@dataclass(frozen=True)
class Contrasts:
    """A fit's coefficients, and their small-sample correction (None for z tests)."""

    fitted: FittedModel
    small_sample: SmallSample | None

    @classmethod
    def of(cls, fitted: FittedModel, df: str) -> Self:
        """Choose the correction that the argument ``df`` asks for."""
        return cls(fitted, choose_small_sample(fitted, df))

    @property
    def size(self) -> int:
        """The number of fixed effects."""
        return self.fitted.parameters.blocks["fixed"]

    def estimate(self, rows: Floats, *, strict: bool = False) -> dict[str, Floats]:
        """Return each row's estimate, standard error and degrees of freedom.

        Unless ``strict``, a row that avoids the dropped columns is taken to be about
        the model without them.
        """
        estimate, se, df = np.empty((3, len(rows)))
        for chunk in row_chunks(*rows.shape):
            estimate[chunk], se[chunk], df[chunk] = self._estimate(rows[chunk], strict)
        return {"estimate": estimate, "se": se, "df": df}

    @np.errstate(divide="ignore", invalid="ignore")
    def test(
        self,
        rows: Floats,
        alpha: float,
        *,
        strict: bool = False,
        shift: Floats | float = 0.0,
    ) -> dict[str, Floats]:
        """Estimate each row plus ``shift``, with its test against 0 and interval."""
        table = self.estimate(rows, strict=strict)
        table["estimate"] += shift
        statistic = table["estimate"] / table["se"]
        pvalue = 2 * stdtr(np.minimum(table["df"], MANY_DF), -np.abs(statistic))
        ends = interval(table, critical_value(table["df"], alpha))
        return table | {"statistic": statistic, "pvalue": above_zero(pvalue)} | ends

    def test_jointly(self, rows: Floats, *, strict: bool = False) -> dict[str, float]:
        """Test that all rows are 0, as far as the data determine them."""
        if strict or rows[:, self._dropped].any():
            rows = _unmoved(rows, self._aliases)
        rows = self._independent(rows * ~self._dropped)
        q, nothing = len(rows), dict.fromkeys(["df_denominator", "pvalue"], np.nan)
        if not q or _moves(rows, self._without_error).any():
            return {"statistic": np.nan, "df": q} | nothing
        triangle = np.linalg.qr((rows @ self._root).T)[1]
        estimates = rows @ self.fitted.parameters.values[: self.size]
        df, factor = joint_df(self.small_sample, rows)
        statistic = factor * np.sum(np.linalg.solve(triangle.T, estimates) ** 2) / q
        df = np.inf if df > MANY_DF else df
        pvalue = chdtrc(q, q * statistic) if df > MANY_DF else fdtrc(q, df, statistic)
        test = {"statistic": statistic, "df": q, "df_denominator": df}
        return test | {"pvalue": float(above_zero(pvalue))}

    def _estimate(self, rows: Floats, strict: bool) -> tuple[Floats, Floats, Floats]:
        estimate = rows @ self.fitted.parameters.values[: self.size]
        se, df = (
            np.linalg.norm(rows @ self._root, axis=1),
            single_df(self.small_sample, rows),
        )
        unknown = _moves(rows, self._aliases) & (
            strict | rows[:, self._dropped].any(axis=1)
        )
        estimate[unknown] = np.nan
        unknown |= _moves(rows, self._without_error)
        se[unknown] = df[unknown] = np.nan
        return estimate, se, df

    @cached_property
    def _root(self) -> Floats:
        """A square root of the coefficients' covariance."""
        if self.small_sample is not None and self.small_sample.inflation is not None:
            return self.small_sample.root @ square_root(self.small_sample.inflation)
        # The stored root is more accurate, so use it if it matches the covariance.
        covariance = self.fitted.parameters.covariance[: self.size, : self.size]
        first = self._own.start if self.fitted.ordinal else 0
        root = self.fitted.fixed.error_root[first : first + self.size]
        known = np.isfinite(covariance)
        sds = np.sqrt(np.diag(covariance))
        same = np.abs(root @ root.T - covariance) <= _ZERO * np.outer(sds, sds)
        return root if same[known].all() else square_root(np.nan_to_num(covariance))

    @cached_property
    def _own(self) -> slice:
        """The positions of the public coefficients in ``fitted.fixed``."""
        fitted = self.fitted
        hidden = int(fitted.fixed.intercept and not fitted.columns.intercept)
        hidden = len(fitted.fixed.aliased) - self.size if fitted.ordinal else hidden
        return slice(hidden, hidden + self.size)

    @property
    def _dropped(self) -> Mask:
        return self.fitted.fixed.aliased[self._own]

    @cached_property
    def _aliases(self) -> Floats:
        """The null space of the training design matrix, (size, n_dropped)."""
        columns = self.fitted.columns
        if isinstance(columns, FormulaColumns) and self._dropped.any():
            return columns.aliases(self.fitted.fixed.aliased)[self._own]
        return np.eye(self.size)[:, self._dropped]

    @cached_property
    def _without_error(self) -> Floats:
        """The other directions in which there is no standard error, as columns."""
        lacking = np.isnan(np.diag(self.fitted.parameters.covariance)[: self.size])
        lacking &= ~self._dropped
        separated = self.fitted.fixed.undetermined[self._own] * lacking[:, None]
        if self.fitted.diagnostics.no_maximum:
            separated = separated[:, :0]
        return np.hstack(
            [separated, np.eye(self.size)[:, lacking & ~separated.any(axis=1)]]
        )

    def _independent(self, rows: Floats) -> Floats:
        """Return a basis of some rows' span, whatever the columns' units."""
        sds = np.linalg.norm(self._root, axis=1)
        scaled = rows * np.where(sds > 0, sds, 1)
        lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
        lengths[lengths == 0] = 1
        combinations, values, _ = np.linalg.svd(scaled / lengths, full_matrices=False)
        kept = values > _ZERO**1.5
        return (
            rows
            if kept.sum() == len(rows)
            else combinations[:, kept].T @ (rows / lengths)
        )


def critical_value(df: Floats, alpha: float | Floats) -> Floats:
    """Return the two-sided critical values of Student's t distribution."""
    return -stdtrit(np.minimum(df, MANY_DF), alpha / 2)


def interval(table: dict[str, Floats], critical: Floats) -> dict[str, Floats]:
    """Return the ends that some critical values give."""
    reach = critical * table["se"]
    return {"lower": table["estimate"] - reach, "upper": table["estimate"] + reach}


def read_contrasts(given: Any, names: list[str]) -> tuple[Floats, list[Any]]:
    """Check the argument ``L``; return its matrix and the names of its rows."""
    keys = getattr(given, "columns", getattr(given, "index", ()))
    if np.iterable(keys) and any(isinstance(key, str) for key in keys):
        if not hasattr(given, "columns"):
            given = given.to_dict()
        elif hasattr(given, "index"):
            given = given.fillna(0).to_dict("index")
        else:
            given = given.fill_null(0).to_dicts()
    labels = None
    if isinstance(given, Mapping):
        nested = given and all(np.iterable(value) for value in given.values())
        labels, given = (
            (list(given), list(given.values())) if nested else (None, [given])
        )
    if isinstance(given, list | tuple) and any(
        isinstance(row, Mapping) for row in given
    ):
        given = [
            _by_name(row, names) if isinstance(row, Mapping) else row for row in given
        ]
    try:
        matrix = np.atleast_2d(np.array(given, dtype=float))
    except (TypeError, ValueError):
        matrix = np.zeros((0, 0))
    if matrix.shape[1:] != (len(names),) or not (
        len(matrix) and np.isfinite(matrix).all()
    ):
        raise ValueError(
            f"L must hold a finite weight for each of the {len(names)} fixed effects, "
            "any intercept first, or be dicts from their names to weights."
        )
    if not matrix.any(axis=1).all():
        raise ValueError("L has a row of zeros, which tests nothing. Remove that row.")
    return matrix, labels or [_describe(row, names) for row in matrix]


def _by_name(weights: Mapping, names: list[str]) -> list:
    row: list = [0.0] * len(names)
    for name, weight in weights.items():
        row[locate(name, names, "Each key of L")] = weight
    return row


def _describe(row: Floats, names: list[str]) -> str:
    terms = (
        f" {'+-'[int(row[k] < 0)]} "
        f"{f'{abs(row[k]):g} * ' * bool(abs(row[k]) != 1)}{names[k]}"
        for k in np.flatnonzero(row)
    )
    return "".join(terms).removeprefix(" +").strip()


def _moves(rows: Floats, directions: Floats) -> Mask:
    """Tell which rows change along any of some directions."""
    return np.any(
        np.abs(rows @ directions) > _ZERO * (np.abs(rows) @ np.abs(directions)), axis=1
    )


def _unmoved(rows: Floats, directions: Floats) -> Floats:
    """Return the combinations of some rows that no such direction changes."""
    if not _moves(rows, directions).any():
        return rows
    sizes = (np.abs(rows) @ np.abs(directions)).max(axis=0)
    combinations, values, _ = np.linalg.svd(
        rows @ directions / np.where(sizes, sizes, 1)
    )
    left = combinations[:, np.count_nonzero(values > _ZERO) :].T
    combined = left @ rows
    return np.where(
        np.abs(combined) > _ZERO**1.5 * (np.abs(left) @ np.abs(rows)), combined, 0
    )
