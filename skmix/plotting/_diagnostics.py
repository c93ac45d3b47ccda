"""Plots of a fit against its data, and of its marginal means."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier

from skmix._estimators.base import MixedModel, fitted_model, read_rows
from skmix._estimators.formula import FormulaModel
from skmix._inference.tables import locate_factor
from skmix._model.formula.source import Source
from skmix._model.frame import Frame
from skmix._model.labels import find_labels
from skmix._model.reading import Input
from skmix._utils import drawing
from skmix._utils.arguments import check_integer, check_option
from skmix._utils.drawing import PLAIN, Display, axes, display, legend, require
from skmix._utils.typing import Floats, Ints

_GRID, _MAX_AVERAGED, _MAX_LEGEND = 25, 200, 10
_CURVE_GRID = 100  # a curve may have a sharp peak
_PREDICTORS = {"zero": "chance of an extra zero"}


def plot_groups(
    model: Any,
    X: Any,
    y: Any = None,
    feature: str | int | None = None,
    *,
    factor: str | None = None,
    max_groups: int = 20,
    predictor: Any = None,
    ax: Any = None,
    **given: Any,
) -> Display:
    """Draw each group's rows along a feature, with its own line and the population's.

    Each line is a partial dependence: the average prediction as the feature alone is
    changed. A group's line uses its own rows and random effects. The population's line
    uses the rows of all groups, and averages over the random effects. For an ordinal
    response the lines are mean ranks.

    Parameters
    ----------
    model : fitted estimator
        Any of skmix's estimators.
    X, y
        The rows. With a formula, y may be None.
    feature : str or int
        The name or position of a column of X.
    factor : str, default=None
        The grouping factor of a formula; by default the first.
    max_groups : int, default=20
        The most groups to draw. They are chosen evenly from the sorted labels.
    predictor : class label, default=None
        With more than two classes, the one whose probability to draw; by default the
        last.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default in a new figure.
    **given
        The ``groups`` or ``trials``, if they are not columns of X.

    Returns
    -------
    Display
        With the artists ``"rows"`` and ``"groups"``, one for each group, and
        ``"population"``.

    Examples
    --------
    >>> from skmix import MixedEffectsRegressor, datasets, plotting
    >>> sleep = datasets.load_sleepstudy(as_frame=True).frame
    >>> model = MixedEffectsRegressor("reaction ~ days + (days | subject)").fit(sleep)
    >>> display = plotting.plot_groups(model, sleep, feature="days")
    """
    require(model, MixedModel, "one of skmix's estimators")
    if feature is None:
        raise ValueError(
            "feature must name the column to draw along. Without y, write "
            "plot_groups(model, X, feature=...)."
        )
    check_integer(max_groups, "max_groups", 1)
    fitted = fitted_model(model)
    design = read_rows(model, X, Input(y, **given), noise=False)
    position = 0 if factor is None else locate_factor(fitted, factor)
    if not (design.terms and (term := design.terms[position]).grouped):
        raise ValueError("This plot needs a model with groups, and the rows' labels.")
    frame = Frame(X, type(model).__name__)
    source, name = Source(frame), frame.names[frame.locate(feature, "feature")]
    used = np.flatnonzero(np.ones(frame.n_rows) if design.kept is None else design.kept)
    source = source.subset(used)
    levels, positions = None, np.zeros(0, dtype=np.intp)
    if source.is_categorical(name) or _is_coded(fitted.columns, name):
        levels, positions = source.levels(name)
    x = source.numbers(name) if levels is None else positions
    observed, scores, label = _drawn_response(model, design.y, y, predictor)

    def line(rows: Ints, effects: str, **style: Any) -> Any:
        size = _CURVE_GRID if getattr(fitted.columns, "curve", None) else _GRID
        grid = np.linspace(x[rows].min(), x[rows].max(), size)
        grid = grid if levels is None else np.unique(x[rows])
        values = grid if levels is None else levels[grid]
        averaged = used[_some(rows, _MAX_AVERAGED)]
        means = _partial_means(
            model, X, frame, name, values, averaged, effects, given, scores
        )
        return ax.plot(grid, means, **style)[0]

    ax, chosen = axes(ax), _some(np.arange(len(term.labels)), max_groups)
    points, lines = [], []
    for number, group in enumerate(chosen):
        rows, color = np.flatnonzero(term.codes == group), f"C{number % 10}"
        points += ax.plot(
            x[rows], observed[rows], "o", color=color, markersize=3, alpha=0.6
        )
        lines.append(line(rows, "posterior", color=color, linewidth=1))
    population = line(np.arange(len(x)), "marginal", color="black", linewidth=3)
    labels = [f"each {term.factor or 'group'}"]
    if len(chosen) <= _MAX_LEGEND:
        labels = [*map(drawing.label_text, term.labels[chosen])]
    legend(ax, [population, *lines[: len(labels)]], ["population", *labels])
    if levels is not None:
        ax.set_xticks(range(len(levels)), [*map(str, levels)], **PLAIN)
    if fitted.ordinal:
        ax.set_yticks(range(len(ticks := fitted.ordinal.levels)), ticks, **PLAIN)
    ax.set_xlabel(name, **PLAIN)
    ax.set_ylabel(label, **PLAIN)
    return display(ax, rows=points, groups=lines, population=population)


def plot_means(
    model: Any, of: str, *, by: Any = None, ax: Any = None, **options: Any
) -> Display:
    """Draw marginal means with their intervals, and a line for each value of ``by``.

    To test whether two means differ, use ``compare_means``. The overlap of their
    intervals does not tell. An ordinal response has a line for each level's
    probability, unless ``scale="link"``.

    Parameters
    ----------
    model : estimator with a formula
        A fitted model.
    of : str or list of str
        The columns along the axis.
    by : str or list of str, default=None
        The columns that tell the lines apart.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default in a new figure.
    **options
        Passed to ``marginal_means``. A numeric column in ``of`` or ``by`` needs its
        values in ``at``.

    Returns
    -------
    Display
        With the artists ``"means"`` and ``"intervals"``, one for each line.

    Examples
    --------
    >>> from skmix import MixedEffectsRegressor, datasets, plotting
    >>> oats = datasets.load_oats(as_frame=True).frame
    >>> formula = "grain ~ variety * C(nitrogen) + (1 | block/variety)"
    >>> model = MixedEffectsRegressor(formula).fit(oats)
    >>> display = plotting.plot_means(model, "nitrogen", by="variety")
    """
    require(model, FormulaModel, "an estimator with a formula")
    table, n_of = model.marginal_means(of, by=by, **options), np.size(of)
    names, numbers = list(table.columns[:-5]), table.iloc[:, -5:].to_numpy().T
    cells = [*map(tuple, table.iloc[:, :-5].to_numpy(dtype=object))]
    for k, name in enumerate(names):
        alone = len({cell[k] for cell in cells}) == 1
        numeric = table.dtypes.iloc[k].kind == "f"
        if alone and numeric and name not in (options.get("at") or {}):
            raise ValueError(
                f"'{name}' is numeric, so the plot would show it only at its mean. "
                f"Give the values to draw with at=, as in at={{{name!r}: [0, 1, 2]}}."
            )
    ticks = list(dict.fromkeys(drawing.label_text(cell[:n_of]) for cell in cells))
    x, n_lines = np.arange(len(ticks), dtype=float), len(cells) // len(ticks)
    along_numbers = n_of == 1 and len(x) > 1 and table.iloc[:, 0].dtype.kind in "iuf"
    if along_numbers:
        x = table.iloc[: len(x), 0].to_numpy(dtype=float)
    gap = np.diff(np.sort(x)).min(initial=np.ptp(x) or 1) * min(0.08, 0.6 / n_lines)
    ax, means, bars = axes(ax), [], []
    style = "o-" if n_lines > 1 or along_numbers else "o"
    for k, line in enumerate(np.split(numbers, n_lines, axis=1)):
        estimate, _, _, lower, upper = line
        at, color = x + gap * (k - (n_lines - 1) / 2), f"C{k % 10}"
        means += ax.plot(at, estimate, style, color=color)
        # One broken line, since a legend keeps clear of lines but not of collections.
        ends = np.c_[lower, upper, np.full(len(at), np.nan)]
        bars += ax.plot(np.repeat(at, 3), ends.ravel(), color=color)
    if n_lines > 1:
        box = legend(
            ax, means, [drawing.label_text(cell[n_of:]) for cell in cells[:: len(x)]]
        )
        box.set_title(":".join(names[n_of:]), {"size": "small"})
        box.get_title().set(**PLAIN)
    if not along_numbers or len(x) <= _MAX_LEGEND:
        ax.set_xticks(x, ticks, **PLAIN)
    level, link = 100 * (1 - options.get("alpha", 0.05)), options.get("scale") == "link"
    what = _response_name(model, None)
    if (predictor := options.get("predictor")) is not None and not is_classifier(model):
        what = (
            f"predictor '{predictor}'"
            if link
            else _PREDICTORS.get(predictor, predictor)
        )
    elif fitted_model(model).ordinal and link:
        what = f"latent {what}"
    elif is_classifier(model) and not fitted_model(model).columns.event:
        what = "log odds" if link else "probability"
        what += f" of {predictor}" * (predictor is not None)
    elif link:
        what = f"link of {what}" if is_classifier(model) else "linear predictor"
    ax.set_xlabel(":".join(names[:n_of]), **PLAIN)
    ax.set_ylabel(f"{what}: mean and {level:g}% interval", **PLAIN)
    ax.margins(x=0.15)
    return display(ax, means=means, intervals=bars)


def _some(items: Ints, count: int) -> Ints:
    places = np.linspace(0, len(items) - 1, count).round().astype(np.intp)
    return items[np.unique(places)]


def _is_coded(columns: Any, name: str) -> bool:
    """Tell whether a formula takes a numeric column as levels."""
    moments = getattr(columns, "moments", None)
    return moments is not None and len(moments.typical.get(name, ())) > 1


def _response_name(model: Any, y: Any) -> str:
    columns = fitted_model(model).columns
    name = columns.response_name or getattr(y, "name", None)
    name = name if isinstance(name, str) and name else "y"
    return f"P({name} = {columns.classes[1]})" if columns.event else name


def _drawn_response(
    model: Any, codes: Floats, y: Any, predictor: Any
) -> tuple[Floats, Floats, str]:
    """Return the numbers that stand for y and for each class, and their name."""
    fitted, name = fitted_model(model), _response_name(model, y)
    classes = fitted.columns.classes
    if classes is None or fitted.ordinal or len(classes) == 2:
        if predictor is not None:
            raise ValueError("predictor is for a model of more than two classes.")
        if not fitted.ordinal:
            return codes, np.arange(2.0), name
        ranks = np.cumsum(fitted.ordinal.among(model.levels_)) - 1.0
        return codes, ranks[find_labels(model.classes_, model.levels_)], name
    names = [*map(str, classes)]
    check_option(
        chosen := names[-1] if predictor is None else str(predictor), "predictor", names
    )
    scores = np.eye(len(names))[names.index(chosen)]
    return scores[codes.astype(np.intp)], scores, f"P({name} = {chosen})"


def _partial_means(
    model: Any,
    X: Any,
    frame: Frame,
    name: str,
    values: Any,
    rows: Ints,
    effects: str,
    given: dict[str, Any],
    scores: Floats,
) -> Floats:
    """Average some rows' predictions, with a column set to each of some values."""
    import pandas as pd

    repeated = np.tile(rows, len(values))
    if isinstance(X, pd.DataFrame):
        changed = X.iloc[repeated].set_axis(frame.names, axis=1)
    else:
        columns = {key: frame.column(k)[repeated] for k, key in enumerate(frame.names)}
        changed = pd.DataFrame({key: np.asarray(each) for key, each in columns.items()})
    changed = changed.assign(**{name: np.repeat(values, len(rows))})
    if not frame.named:
        changed = changed.set_axis(range(len(frame.names)), axis=1)
    options: dict[str, Any] = {"effects": effects}
    if given.get("groups") is not None:
        options["groups"] = np.fromiter(given["groups"], object)[repeated]
    if is_classifier(model):
        means = model.predict_proba(changed, **options) @ scores
    else:
        means = model.predict(changed, **options)
    return means.reshape(len(values), -1).mean(axis=1)
