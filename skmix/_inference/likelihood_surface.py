"""The criterion of a two-variance model over the plane of its variances."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmix._engines.two_variance.boxes import Rules, map_surface
from skmix._engines.two_variance.engine import TwoVarianceFit
from skmix._utils.drawing import Display, axes, display, legend
from skmix._utils.public import public
from skmix._utils.typing import Floats

_PIXELS = 400
# An axis is logarithmic if the region near the maximum spans a ratio above _WIDE. It
# then shows a ratio of at most _WIDEST, unless a maximum lies further out.
_WIDE = 30.0
_WIDEST = 1e6


@public
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class LikelihoodSurface:
    """Bounds on the criterion of a ``TwoVarianceLMM``, in boxes of its two variances.

    Unless a limit on iterations or widths stopped the splitting, each box either
    has ``upper - lower < tol`` or lies ``depth`` below the maximum, as does every
    point outside the boxes.

    Attributes
    ----------
    boxes : ndarray of shape (n_boxes, 4)
        The residual variance's low and high end, then the random variance's.
    lower, upper : ndarray of shape (n_boxes,)
        Bounds on the criterion in each box: on the scale of ``log_likelihood_``, plus
        any log prior without its normalising constant.
    maxima : ndarray of shape (n_maxima, 3)
        The estimator's ``local_maxima_``.
    tol, depth : float
        The arguments of ``likelihood_surface``.
    n_iter : int
        The rounds of splitting.
    resolved : bool
        Whether every box meets ``tol`` or lies ``depth`` below the maximum.
    """

    boxes: Floats
    lower: Floats
    upper: Floats
    maxima: Floats
    tol: float
    depth: float
    n_iter: int
    resolved: bool

    def __repr__(self) -> str:
        return (
            f"<LikelihoodSurface of {len(self.boxes):,} boxes after {self.n_iter} "
            f"iterations, tol={self.tol:g}, depth={self.depth:g}>"
        )

    def plot(self, ax: Any = None) -> Display:
        """Draw the surface, as `skmix.plotting.plot_surface` does.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, default=None
            Where to draw; by default in a new figure.

        Returns
        -------
        skmix.plotting.Display
            The axes and the artists.
        """
        ax, top = axes(ax), self.maxima[0, 2]
        high = self.upper >= top - self.depth
        maxima = self.maxima[self.maxima[:, 2] >= top - self.depth]
        boxes = self.boxes[high]
        heights = (self.lower + self.upper)[high] / 2 - top
        (x, x_scale), (y, y_scale) = (
            _edges(boxes[:, 2 * k : 2 * k + 2], maxima[:, k]) for k in range(2)
        )
        # Each pixel takes the box that holds its centre, however many boxes there are.
        columns = np.searchsorted((x[1:] + x[:-1]) / 2, boxes[:, :2])
        rows = np.searchsorted((y[1:] + y[:-1]) / 2, boxes[:, 2:])
        image = np.full((_PIXELS, _PIXELS), np.nan)
        for k in np.flatnonzero(np.diff(columns) * np.diff(rows)):
            image[slice(*rows[k]), slice(*columns[k])] = max(heights[k], -self.depth)
        mesh = ax.pcolormesh(x, y, image, vmin=-self.depth, vmax=0, rasterized=True)
        bar = ax.figure.colorbar(mesh, ax=ax, label="log units below the maximum")
        places = np.maximum(maxima[:, :2], [x[0], y[0]])
        style = {"markeredgecolor": "black", "clip_on": False, "zorder": 3}
        (best,) = ax.plot(*places[0], "*", color="C3", markersize=14, **style)
        (others,) = ax.plot(*places[1:].T, "o", color="white", **style)
        labels = ["global maximum", "other maximum"][: len(maxima)]
        legend(ax, [best, others][: len(labels)], labels, loc="upper right")
        ax.set(xscale=x_scale, yscale=y_scale, xlim=x[[0, -1]], ylim=y[[0, -1]])
        ax.set(xlabel="residual variance", ylabel="random variance")
        return display(ax, mesh=mesh, colorbar=bar, best=best, others=others)


def likelihood_surface(
    fitted: TwoVarianceFit, start: Any, rules: Rules
) -> LikelihoodSurface:
    """Bound the criterion near its maximum, starting from the box ``start``."""
    criterion = fitted.solved("The likelihood surface").criterion
    if fitted.held:
        raise ValueError(
            "There is no surface to map, since residual_variance holds one of the "
            "two variances. See local_maxima_ and conf_int() for the other."
        )
    if fitted.diagnostics.no_maximum or not fitted.identified:
        raise ValueError(
            "There is no surface to map: the likelihood is unbounded, or cannot "
            "tell the two variances apart."
        )
    table, n_iter, resolved = map_surface(criterion, start, fitted.maxima[0, 2], rules)
    return LikelihoodSurface(
        boxes=table[:, :4],
        lower=table[:, 4],
        upper=table[:, 5],
        maxima=fitted.maxima.copy(),
        tol=rules.tol,
        depth=rules.depth,
        n_iter=n_iter,
        resolved=resolved,
    )


def _edges(ranges: Floats, maxima: Floats) -> tuple[Floats, str]:
    """Return the pixels' edges along one axis, and its scale."""
    low, high = ranges.min(), ranges.max()
    inner = maxima[maxima > 0].min(initial=high / _WIDE)
    if high <= _WIDE * (low or inner):
        margin = (high - low) / 20
        return np.linspace(max(low - margin, 0), high + margin, _PIXELS + 1), "linear"
    low = max(low or inner / _WIDE, min(high / _WIDEST, inner / 3))
    return np.geomspace(low / 1.2, high * 1.2, _PIXELS + 1), "log"
