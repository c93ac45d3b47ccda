"""From the arguments of a method to a `Design`, for a fit or for a fitted model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmix._model import vectors
from skmix._model.design import Design, RandomTerm
from skmix._model.frame import Frame
from skmix._model.labels import Groups, read_groups
from skmix._model.matrices import read_random_matrix, read_residual_covariance
from skmix._model.roles import ColumnRoles
from skmix._utils.messages import warn
from skmix._utils.typing import Floats
from skmix.exceptions import GroupsWarning
from skmix.families import Family

NO_RESPONSE: Any = object()


@dataclass(frozen=True)
class Input:
    """A method's data arguments other than X."""

    y: Any = NO_RESPONSE
    groups: Any = None
    sample_weight: Any = None
    trials: Any = None
    Z: Any = None
    residual_covariance: Any = None
    factors: Any = None
    levels: Any = None


def read_training_design(
    frame: Frame,
    given: Input,
    arguments: dict[str, Any],
    family: Family,
    *,
    binary: bool,
) -> Design:
    """Give the columns the roles that an estimator's arguments name, and read them."""
    columns = assign_roles(frame, given, arguments)
    given = given if "groups" in columns.given else replace(given, groups=None)
    if binary:
        y = vectors.read_target(given.y, frame.n_rows)
        weights = vectors.read_weights(given.sample_weight, frame.n_rows)
        columns = replace(columns, classes=vectors.find_classes(y[weights > 0]))
        given = replace(given, y=y)
    return read_design(frame, given, columns, family)


def assign_roles(frame: Frame, given: Input, arguments: dict[str, Any]) -> ColumnRoles:
    """Find the columns that an estimator's arguments name, which must agree."""
    frame.require_distinct(frame.names)
    rows_are_groups = arguments["row_effects"]
    if rows_are_groups and given.groups is not None:
        raise ValueError(
            "row_effects=True makes each row a group, so groups must be None."
        )
    kinds = {
        "groups": rows_are_groups or arguments["group_column"] is not None,
        "random_columns": arguments.get("random_columns") is not None,
        "Z": given.Z is not None,
    }
    if kinds["random_columns"] or kinds["Z"]:
        # Routing sends groups that were meant for a splitter.
        given = replace(given, groups=None)
    needed = ("groups", "trials", "Z", "residual_covariance")
    present = [name for name in needed if getattr(given, name) is not None]
    columns = ColumnRoles.assign(frame, arguments, present)
    if sum(kinds.values()) > 1:
        chosen = " and ".join(kind for kind in kinds if kinds[kind])
        raise ValueError(
            f"The model takes only one random design; got {chosen}. Give just one."
        )
    return columns


def read_design(
    frame: Frame,
    given: Input,
    columns: ColumnRoles,
    family: Family,
    *,
    effects: bool = True,
    noise: bool = True,
) -> Design:
    """Read some rows, and delete those of weight 0.

    The flags say what the caller needs. ``effects``: the groups. ``noise``: the trials
    and the rows' variances.
    """
    noise = noise or given.y is not NO_RESPONSE  # y is checked against its trials
    n, features = frame.n_rows, frame.numbers(columns.features)
    term = _read_term(frame, given, columns, effects)
    weights = vectors.read_weights(given.sample_weight, n)
    if given.y is NO_RESPONSE:
        y = np.zeros(n)
    elif columns.classes is None:
        y = vectors.read_numbers(given.y, n)
    else:
        y = vectors.encode_classes(
            vectors.read_target(given.y, n), columns.classes, weights
        )
    offset = np.zeros(n) if columns.offset is None else _column(frame, columns.offset)
    design = Design(columns, family, y, features, (term,), offset, weights)
    if noise:
        trials = _read_trials(frame, given.trials, columns, design)
        variances = _read_variances(frame, columns, design)
        design = replace(design, trials=trials, variances=variances)
    design = design if weights.all() else design.select(weights > 0)
    if given.y is not NO_RESPONSE:
        design.distribution.check(design.y, design.trials)
    if noise and given.residual_covariance is not None:
        variances, root = read_residual_covariance(given.residual_covariance, weights)
        return replace(design, variances=variances, residual_root=root)
    if noise and "residual_covariance" in columns.given:
        warn(
            "The model was fitted with residual_covariance= but got none here, so "
            "it is taken as the identity. Scorers do not pass it on.",
            UserWarning,
        )
    return design


def _column(frame: Frame, position: int) -> Floats:
    return frame.numbers([position])[:, 0]


def _read_term(
    frame: Frame, given: Input, columns: ColumnRoles, effects: bool
) -> RandomTerm:
    n, groups = frame.n_rows, None
    if given.Z is not None and "Z" not in columns.given:
        raise ValueError("The model was fitted without Z=, so it takes none here.")
    matrix = None if given.Z is None else read_random_matrix(given.Z, n)
    if columns.random:
        matrix = frame.numbers(columns.random)
    elif effects and "Z" not in columns.given:
        groups = _read_labels(frame, given.groups, columns)
    labels, codes = groups or (np.arange(n),) * 2
    return RandomTerm(
        factor=None if columns.group is None else columns.names[columns.group],
        labels=labels,
        codes=codes,
        grouped=groups is not None,
        intercept=columns.random_intercept,
        slopes=frame.numbers(columns.slopes),
        blocks=columns.factors[0].blocks,
        matrix=matrix,
    )


def _read_labels(frame: Frame, labels: Any, columns: ColumnRoles) -> Groups | None:
    given = None if labels is None else read_groups(labels, "groups")
    if given is not None:
        vectors.check_length(given.codes, frame.n_rows, "groups")
    if columns.group is not None:
        groups = frame.groups(columns.group)
        if given is not None and not given.same_partition(groups):
            raise ValueError(
                "groups disagrees with the group column "
                f"'{columns.names[columns.group]}'. Give the groups one way only."
            )
        return groups
    if given is None and "groups" in columns.given:
        warn(
            "The model was fitted with groups= but got none here, so each row "
            "counts as an unseen group. Scorers and cross_val_predict do not pass "
            "groups on: put them in a column of X and name it with group_column=.",
            GroupsWarning,
        )
    return given


def _read_trials(
    frame: Frame, given: Any, columns: ColumnRoles, design: Design
) -> Floats | None:
    n = frame.n_rows
    trials = None if columns.trials is None else _column(frame, columns.trials)
    if given is not None:
        given = np.full(n, given) if np.isscalar(given) else given
        in_column, trials = trials, vectors.read_numbers(given, n, "trials")
        if in_column is not None and not np.array_equal(trials, in_column):
            raise ValueError(
                "trials disagrees with the trials column. Give them one way only."
            )
    if trials is None:
        if "trials" in columns.given:
            raise ValueError(
                "The model was fitted with trials=, so this needs trials too. "
                "Scorers do not pass them on: put them in a column of X and name "
                "it with trials_column=."
            )
        return None
    if not design.distribution.takes_trials:
        raise ValueError(
            f"Trials are for the binomial families, not for {design.family}. For an "
            "exposure, put its log in offset_column."
        )
    whole = (trials >= 1) & (trials == np.rint(trials))
    _require(whole, trials, design, "The trials must be whole numbers of at least 1")
    return trials


def _read_variances(
    frame: Frame, columns: ColumnRoles, design: Design
) -> Floats | None:
    if columns.variance is None:
        return None
    if not design.distribution.is_normal:
        raise ValueError(
            f"variance_column is for family='gaussian', not for {design.family}, "
            "whose variance follows from its mean. Leave it as None."
        )
    variances = _column(frame, columns.variance)
    rule = "variance_column must hold positive variances (squared standard errors)"
    _require(variances > 0, variances, design, rule)
    return variances


def _require(valid: np.ndarray, values: Floats, design: Design, rule: str) -> None:
    if (wrong := ~valid & (design.weights > 0)).any():
        raise ValueError(
            f"{rule}, but row {wrong.argmax()} has {values[wrong][0]:g}. Drop or "
            "correct such rows."
        )
