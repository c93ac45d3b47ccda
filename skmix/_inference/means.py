"""Estimated marginal means, and their pairwise comparisons."""

from typing import TYPE_CHECKING, Any

import numpy as np

from skmix._engines.composite.engine import CompositeFit
from skmix._inference import ordinal
from skmix._inference.composite import is_direct, linear_rows, overall_means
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
    predictor: Any = None,
) -> "pd.DataFrame":
    """Average on the scale of the link, and then carry the result to the response's."""
    check_option(scale, "scale", ["response", "link"])
    check_option(effects, "effects", ["zero", "marginal"])
    check_level(alpha)
    tester, columns = Contrasts.of(fitted.with_intercept(), df), fitted.columns
    columns.chosen(predictor)
    if fitted.ordinal and scale == "response":
        table = ordinal.grid_probabilities(fitted, grid, effects == "marginal", alpha)
        return _tabulate(fitted, grid, table, columns.levels)
    if isinstance(fitted, CompositeFit) and scale == "response":
        if not is_direct(fitted, predictor):
            table = overall_means(fitted, grid, effects, predictor, alpha)
            if not fitted.columns.is_multinomial:
                return _tabulate(fitted, grid, table)
            if predictor is None:
                return _tabulate(fitted, grid, table, columns.classes)
            k = 1 + fitted.columns.locate(predictor)
            return _tabulate(fitted, grid, {key: v[:, k] for key, v in table.items()})
        scale = "link"
    rows, offset = linear_rows(fitted, grid, predictor)
    table = tester.estimate(rows, strict=True)
    table["estimate"] += offset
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
    return _tabulate(fitted, grid, table)


def _tabulate(
    fitted: FittedModel,
    grid: ReferenceGrid,
    table: dict[str, Floats],
    classes: Labels | None = None,
) -> "pd.DataFrame":
    """Label the cells. With classes along a second axis, each gets all the cells."""
    exists, copies = grid.exists(), 1 if classes is None else len(classes)
    labels = {name: np.tile(values, copies) for name, values in grid.cells().items()}
    if classes is not None:
        labels[fitted.columns.response_name or "class"] = classes.repeat(len(exists))
    frame = _frame(labels, {key: values.T.ravel() for key, values in table.items()})
    return as_frame(fitted, frame[np.tile(exists, copies)].reset_index(drop=True))


def compare_means(
    fitted: FittedModel,
    grid: ReferenceGrid,
    adjust: Any,
    alpha: float,
    df: str,
    predictor: Any = None,
) -> "pd.DataFrame":
    """Compare each pair of means, adjusting separately for each value of ``by``."""
    if adjust is not None:
        check_option(adjust, "adjust", ["tukey", "holm", "bonferroni"])
    check_level(alpha)
    cells, (rows, offset) = grid.cells(), linear_rows(fitted, grid, predictor)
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
    offset = np.broadcast_to(offset, len(rows))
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
