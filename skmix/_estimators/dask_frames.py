"""How the methods of the two quadrature estimators take a Dask data frame."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import accuracy_score

from skmix._estimators.base import fitted_model
from skmix._model import vectors
from skmix._model.design import Design
from skmix._model.distributed.futures import find_client
from skmix._model.distributed.outline import design_without_rows
from skmix._model.distributed.partitions import (
    VECTORS,
    Partition,
    delay_partitions,
    is_cut_like,
    load_in_memory,
    load_partitions,
    outline,
)
from skmix._model.distributed.reading import find_classes, for_each, read_shards, relay
from skmix._model.fitted import RandomEffects
from skmix._model.frame import is_dask_frame
from skmix._model.labels import unite
from skmix._model.reading import Input, assign_roles
from skmix._model.roles import ColumnRoles
from skmix._model.row_order import CURE, count_shuffles, require_fixed_order
from skmix._utils.messages import held_warnings, warn
from skmix.families import Family

_Method = TypeVar("_Method", bound=Callable[..., Any])


def on_dask(handler: Callable[..., Any]) -> Callable[[_Method], _Method]:
    """Send a method's calls on a Dask frame to ``handler``, if Dask is supported."""

    def decorate(method: _Method) -> _Method:
        signature = inspect.signature(method)

        @wraps(method)
        def dispatch(self: Any, X: Any, *args: Any, **options: Any) -> Any:
            bound = signature.bind(self, X, *args, **options)
            arguments = dict([*bound.arguments.items()][2:])
            if not (self._takes_dask and is_dask_frame(X)):
                require_fixed_order(arguments)
                return method(self, X, *args, **options)
            columns = fitted_model(self).columns
            outline(X, type(self).__name__).expect(columns.names, columns.named)
            if handler is lazily:
                return lazily(self, method.__name__, X, arguments)
            if (client := find_client()) is None:
                X, arguments = load_in_memory(X, arguments)
                return method(self, X, **arguments)
            return handler(self, client, X, Input(**arguments))

        return cast(_Method, dispatch)

    return decorate


def read_training_design(
    estimator: Any, client: Any, X: Any, given: Input, family: Family, *, binary: bool
) -> Design:
    """Read the rows on the workers, and return a design that outlines them."""
    frame = outline(X, type(estimator).__name__)
    columns = assign_roles(frame, given, vars(estimator))
    _require_groups(columns, given)
    partitions, n_rows = load_partitions(client, X, given)
    if binary:
        columns = replace(columns, classes=find_classes(partitions))
    shards = read_shards(partitions, n_rows, columns, family)
    return design_without_rows(shards)


def lazily(estimator: Any, name: str, X: Any, arguments: dict[str, Any]) -> Any:
    """Return a Dask array of a method's result for each row."""
    from dask import array, delayed

    cut = {k: v for k, v in arguments.items() if k in VECTORS and np.ndim(v)}
    for key, values in cut.items():
        if not is_cut_like(values, X):
            raise ValueError(
                f"X is a Dask data frame, so {key} must be a Dask series with the "
                "partitions of X. Or put it in a column of X."
            )
    labelled = name == "predict" and is_classifier(estimator)
    shape = (0, 2) if name in ("predict_proba", "predict_interval") else (0,)
    meta = np.empty(shape, estimator.classes_.dtype if labelled else float)
    options = {key: value for key, value in arguments.items() if key not in cut}
    partitions = delay_partitions(X, cut)
    if count_shuffles(X):
        warn(
            "X comes from a shuffle, merge or sort, so Dask gives its rows in another "
            "order each time, and these predictions may not line up with any other "
            f"column. {CURE}",
            UserWarning,
        )
    task = delayed(partial(_predict, name, options, meta), "predict", pure=False)
    model = delayed(_portable(estimator), pure=False, traverse=False)
    lazy = partial(array.from_delayed, shape=(np.nan, *shape[1:]), meta=meta)
    return array.concatenate([lazy(task(each, model)) for each in partitions])


def score(estimator: Any, client: Any, X: Any, given: Input) -> float:
    """Return the accuracy or R², from sums over the partitions."""
    given = replace(given, groups=estimator._groups_to_score(given.groups))
    partitions = load_partitions(client, X, given)[0]
    sums = for_each(partitions, partial(_score_sums, _portable(estimator)))
    parts = [part for part in sums.gather(lambda part: part) if part is not None]
    if not parts:
        vectors.read_weights(0, 1)  # raises the usual error
    weights, losses, means, variances = np.transpose(parts)
    loss = float(np.average(losses, weights=weights))
    if is_classifier(estimator):
        return 1 - loss
    between = (means - np.average(means, weights=weights)) ** 2
    variance = float(np.average(variances + between, weights=weights))
    return 1 - loss / variance if variance else float(not loss)


def log_likelihood(estimator: Any, client: Any, X: Any, given: Input) -> float:
    """Add up the shards' log-likelihoods."""
    return float(sum(_ask_shards(estimator, client, X, given, "log_likelihood_of")))


def random_effects(estimator: Any, client: Any, X: Any, given: Input) -> RandomEffects:
    """Join the shards' effects, in the order of their labels."""
    parts = [each for [each] in _ask_shards(estimator, client, X, given, "effects_of")]
    labels, ranks = unite([part.groups for part in parts])
    mean, sd = (
        np.concatenate([getattr(part, name) for part in parts])[np.argsort(ranks)]
        for name in ("mean", "sd")
    )
    return RandomEffects(groups=labels, mean=mean, sd=sd)


def _require_groups(columns: ColumnRoles, given: Input) -> None:
    if columns.group is None and given.groups is None:
        raise ValueError(
            "A Dask data frame is shared out among the workers by its groups, so it "
            "needs group_column. For rows without groups, compute the frame first."
        )


def _portable(estimator: Any) -> Any:
    """Return a copy that a later fit cannot change, without any training rows."""
    twin = object.__new__(type(estimator))
    vars(twin).update(vars(estimator))
    twin._fit_record = replace(estimator._fit_record, design=None)
    return twin


def _predict(
    name: str, options: dict[str, Any], meta: Any, partition: Partition, estimator: Any
) -> Any:
    if not len(partition.X):
        return meta
    partition.check_indices()
    return getattr(estimator, name)(partition.X, **partition.arguments, **options)


def _score_sums(estimator: Any, partition: Partition) -> tuple[float, ...]:
    """Return the weight, the mean loss, and the mean and the variance of y."""
    given, n_rows = partition.given, len(partition.X)
    weights = vectors.read_weights(given.sample_weight, n_rows)
    predicted = estimator.predict(partition.X, given.groups)
    if is_classifier(estimator):
        accuracy = accuracy_score(given.y, predicted, sample_weight=weights)
        return weights.sum(), 1 - accuracy, 0, 0
    y, shares = vectors.read_numbers(given.y, n_rows), weights / weights.sum()
    mean = shares @ y
    return weights.sum(), shares @ (y - predicted) ** 2, mean, shares @ (y - mean) ** 2


def _ask_shards(estimator: Any, client: Any, X: Any, given: Input, name: str) -> list:
    """Call the `FittedModel` method ``name`` on each shard of X."""
    fitted: Any = fitted_model(estimator)
    _require_groups(fitted.columns, given)
    shards = read_shards(
        *load_partitions(client, X, given), fitted.columns, fitted.family
    )
    # The training groups' effects are not needed, so do not send them to the workers.
    term = fitted.term
    root = replace(
        term.posterior, modes=None, means=None, covariances=None, mode_derivatives=None
    )
    light = replace(
        fitted, design=None, terms=(replace(term, effects=None, posterior=root),)
    )
    outcomes = shards.keep(partial(_with_warnings, getattr(light, name)))
    return list(relay(outcomes).gather(lambda result: result))


def _with_warnings(
    function: Callable[[Design], Any], design: Design
) -> tuple[Any, list]:
    with held_warnings() as raised:
        return function(design), raised
