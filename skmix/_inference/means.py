"""Estimated marginal means, and their pairwise comparisons."""

from typing import TYPE_CHECKING, Any

import numpy as np

from skmix._inference import ordinal
from skmix._inference.contrasts import Contrasts, critical_value, interval
from skmix._inference.frames import as_frame
from skmix._inference.population import population_means, response_means
from skmix._inference.reference_grid import ReferenceGrid
from skmix._inference.studentized_range import range_quantile, range_tail
from skmix._model.fitted import FittedModel
from skmix._utils.arguments import check_level, check_option
from skmix._utils.linalg import row_chunks
from skmix._utils.summary import above_zero
from skmix._utils.typing import Floats, Ints, Labels

if TYPE_CHECKING:
    import pandas as pd

# A little more than the pairs of 500 means.
_MAX_PAIRS = 125_000


def marginal_means(
    fitted: FittedModel,
    grid: ReferenceGrid,
    scale: str,
    effects: str,
    alpha: float,
    df: str,
) -> "pd.DataFrame":
    """Average on the scale of the link, and then carry the result to the response's."""
    check_option(scale, "scale", ["response", "link"])
    check_option(effects, "effects", ["zero", "marginal"])
    check_level(alpha)
    rows = grid.design()
    if fitted.ordinal and scale == "response":
        return _level_means(fitted, grid, effects, alpha, df)
    fitted = fitted.with_intercept()
    table = Contrasts.of(fitted, df).estimate(rows, strict=True)
    table["estimate"] += grid.offset()
    table |= interval(table, critical_value(table["df"], alpha))
    if scale == "response" and not fitted.distribution.is_normal:
        if (
            effects == "marginal"
            and fitted.terms
            and fitted.distribution.link.name != "identity"
        ):
            table = population_means(fitted, grid, rows, table, alpha)
        else:
            table = response_means(fitted, table)
    frame = _frame(grid.cells(), table)[grid.exists()]
    return as_frame(fitted, frame.reset_index(drop=True))


def _level_means(
    fitted: FittedModel, grid: ReferenceGrid, effects: str, alpha: float, df: str
) -> "pd.DataFrame":
    """Return the probability of each level of an ordinal response, in each cell."""
    levels, cells = fitted.columns.levels, grid.cells()
    assert levels is not None
    latent = Contrasts.of(fitted.with_intercept(), df).estimate(
        grid.design(), strict=True
    )
    table = ordinal.grid_probabilities(fitted, grid, effects == "marginal", alpha)
    for key, values in table.items():
        values[np.isnan(latent["estimate" if key == "estimate" else "se"])] = np.nan
    labels = {name: np.tile(values, len(levels)) for name, values in cells.items()}
    labels[fitted.columns.response_name or "level"] = levels.repeat(len(latent["se"]))
    frame = _frame(labels, {key: values.T.ravel() for key, values in table.items()})
    kept = frame[np.tile(grid.exists(), len(levels))]
    return as_frame(fitted, kept.reset_index(drop=True))


def compare_means(
    fitted: FittedModel, grid: ReferenceGrid, adjust: Any, alpha: float, df: str
) -> "pd.DataFrame":
    """Compare each pair of means, adjusting separately for each value of ``by``."""
    if adjust is not None:
        check_option(adjust, "adjust", ["tukey", "holm", "bonferroni"])
    check_level(alpha)
    cells, rows = grid.cells(), grid.design()
    size = int(np.prod([len(grid.values[name]) for name in grid.of]))
    if not 1 <= len(rows) * (size - 1) // 2 <= _MAX_PAIRS:
        raise ValueError(
            f"The argument of= gives {size:,} means, but a comparison needs from 1 to "
            f"{_MAX_PAIRS:,} pairs. Choose values with at=, as in "
            "at={'dose': [0, 1]}."
        )
    first, second = (
        np.arange(0, len(rows), size)[:, None] + k for k in np.triu_indices(size, 1)
    )
    tester = Contrasts.of(fitted.with_intercept(), df)
    offset = np.broadcast_to(grid.offset(), len(rows))
    parts = []
    for chunk in row_chunks(first.size, rows.shape[1]):
        i, j = first.flat[chunk], second.flat[chunk]
        differences, shift = rows[i] - rows[j], offset[i] - offset[j]
        differences[np.abs(differences) < 1e-12 * np.abs(rows[i])] = 0
        parts.append(tester.test(differences, alpha, strict=True, shift=shift))
    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    exists = grid.exists()[np.stack([first, second])].all(axis=0).ravel()
    table["pvalue"][~exists] = np.nan
    if adjust:
        _adjust(table, np.stack([first, second]), adjust, alpha)
    texts = (_frame({name: cells[name]}, {})[name].astype(str) for name in grid.of)
    labels = [" ".join(cell) for cell in zip(*texts, strict=True)]
    names = [
        f"{labels[i]} - {labels[j]}"
        for i, j in zip(first.flat, second.flat, strict=True)
    ]
    frame = _frame({name: cells[name][first.ravel()] for name in grid.by}, table)
    frame.insert(0, "contrast", names, allow_duplicates=True)
    return as_frame(fitted, frame[exists].reset_index(drop=True))


def _adjust(table: dict[str, Floats], pairs: Ints, method: str, alpha: float) -> None:
    """Adjust the p-values and intervals in place.

    ``pairs`` holds the cells that are compared, with shape (2, families, comparisons).
    """
    plain, df = table["pvalue"].copy(), table["df"]
    size = pairs.shape[-1]
    known = np.isfinite(plain).reshape(-1, size)
    n_tests = np.repeat(known.sum(axis=1), size)
    chosen = known.ravel() & (n_tests > 1)
    table["pvalue"][chosen] = np.minimum(n_tests * plain, 1)[chosen]
    critical = critical_value(df, alpha / np.maximum(n_tests, 1))
    if method == "holm":
        for family in np.arange(known.size).reshape(known.shape):
            order = family[np.argsort(plain[family])]  # with NaN last
            stepped = (n_tests[order] - np.arange(len(order))) * plain[order]
            table["pvalue"][order] = np.minimum(np.maximum.accumulate(stepped), 1)
    elif method == "tukey":
        counts = [len(np.unique(pairs[:, k, own])) for k, own in enumerate(known)]
        n_means = np.array(counts).repeat(size)
        for count in np.unique(n_means[chosen]).tolist():
            own = chosen & (n_means == count)
            ranges = np.sqrt(2) * np.abs(table["statistic"][own])
            # Where some pairs have no test, Bonferroni's bound may be the lower.
            tails = np.minimum(range_tail(ranges, count, df[own]), table["pvalue"][own])
            table["pvalue"][own] = above_zero(tails)
            quantiles = range_quantile(alpha, count, df[own]) / np.sqrt(2)
            critical[own] = np.minimum(quantiles, critical[own])
    table |= interval(table, critical)


def _frame(labels: dict[str, Labels], table: dict[str, Floats]) -> "pd.DataFrame":
    import pandas as pd

    return pd.concat(
        [pd.DataFrame(labels).infer_objects(), pd.DataFrame(table)], axis=1
    )
