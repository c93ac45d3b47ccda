"""Estimated marginal means, and their pairwise comparisons."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.stats import studentized_range

from skmix._inference.contrasts import Contrasts, critical_value, interval
from skmix._inference.frames import as_frame
from skmix._inference.reference_grid import ReferenceGrid
from skmix._model.fitted import FittedModel
from skmix._solvers.differences import derivative
from skmix._utils.arguments import check_level, check_option
from skmix._utils.typing import Floats, Labels

if TYPE_CHECKING:
    import pandas as pd

_MAX_PAIRS = 20_000
# A quantile of the studentized range is slow, so with more than this many distinct
# degrees of freedom it is interpolated in their reciprocal.
_EXACT_QUANTILES = 6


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
    table = Contrasts.of(fitted, df).estimate(grid.design(), strict=True)
    table["estimate"] += grid.offset()
    table |= interval(table, critical_value(table["df"], alpha))
    if scale == "response" and not fitted.family._normal:
        sd = np.zeros(len(table["se"]))
        if effects == "marginal":
            sd += np.sqrt(grid.effect_variance(fitted.covariances))

        def mean(eta: Floats) -> Floats:
            known = np.isfinite(eta)
            return np.where(
                known, fitted.family._average_mean(np.where(known, eta, 0), sd), np.nan
            )

        eta, ends = (
            table["estimate"],
            np.sort([mean(table["lower"]), mean(table["upper"])], axis=0),
        )
        table["se"] *= np.abs(derivative(lambda step: mean(eta + step), 1e-3, order=4))
        table |= {"estimate": mean(eta), "lower": ends[0], "upper": ends[1]}
    return as_frame(fitted, _frame(grid.cells(), table))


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
    differences = rows[first.ravel()] - rows[second.ravel()]
    differences[np.abs(differences) < 1e-12 * np.abs(rows[first.ravel()])] = 0
    offset = np.broadcast_to(grid.offset(), len(rows))
    shift = (offset[first] - offset[second]).ravel()
    table = Contrasts.of(fitted, df).test(differences, alpha, strict=True, shift=shift)
    for family in np.arange(first.size).reshape(first.shape) if adjust else ():
        known = family[np.isfinite(table["pvalue"][family])]
        n_means = len({*first.ravel()[known], *second.ravel()[known]})
        if len(known) > 1:
            own = {name: values[known] for name, values in table.items()}
            pvalues, critical = _adjust(own, adjust, n_means, alpha)
            for name, values in ({"pvalue": pvalues} | interval(own, critical)).items():
                table[name][known] = values
    texts = (_frame({name: cells[name]}, {})[name].astype(str) for name in grid.of)
    labels = [" ".join(cell) for cell in zip(*texts, strict=True)]
    names = [
        f"{labels[i]} - {labels[j]}"
        for i, j in zip(first.flat, second.flat, strict=True)
    ]
    frame = _frame({name: cells[name][first.ravel()] for name in grid.by}, table)
    frame.insert(0, "contrast", names, allow_duplicates=True)
    return as_frame(fitted, frame)


def _adjust(
    table: dict[str, Floats], method: str, n_means: int, alpha: float
) -> tuple[Floats, Floats]:
    """Return the adjusted p-values and critical values of one set of comparisons."""
    plain, df = table["pvalue"], table["df"]
    bonferroni = np.minimum(len(plain) * plain, 1)
    if method == "tukey":
        tails = studentized_range.sf(
            np.sqrt(2) * np.abs(table["statistic"]), n_means, df
        )
        # SciPy's far tail is lost in rounding, so clip it to two bounds that hold.
        return np.clip(tails, plain, bonferroni), _range_quantiles(n_means, df, alpha)
    critical = critical_value(df, alpha / len(plain))
    if method == "bonferroni":
        return bonferroni, critical
    order = np.argsort(plain)
    stepped = np.maximum.accumulate(np.arange(len(plain), 0, -1) * plain[order])
    return np.minimum(stepped, 1)[np.argsort(order)], critical


def _range_quantiles(n_means: int, df: Floats, alpha: float) -> Floats:
    """Return Tukey's critical values for t statistics."""

    @np.errstate(divide="ignore")
    def logs(reciprocals: Floats) -> Floats:
        return np.log(
            studentized_range.isf(alpha, n_means, 1 / reciprocals) / np.sqrt(2)
        )

    distinct, positions = np.unique(np.round(1 / df, 7), return_inverse=True)
    if len(distinct) <= _EXACT_QUANTILES:
        return np.exp(logs(distinct))[positions]
    curve = Chebyshev.interpolate(logs, _EXACT_QUANTILES - 1, distinct[[0, -1]])
    return np.exp(curve(1 / df))


def _frame(labels: dict[str, Labels], table: dict[str, Floats]) -> "pd.DataFrame":
    import pandas as pd

    return pd.concat(
        [pd.DataFrame(labels).infer_objects(), pd.DataFrame(table)], axis=1
    )
