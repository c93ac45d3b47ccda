"""Categories as their random effects on the target."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted

from skmix._engines.backfitting import fit_intercepts
from skmix._model import vectors
from skmix._model.diagnostics import Finding
from skmix._model.formula.source import Source
from skmix._model.frame import Frame
from skmix._model.labels import describe_look_alikes, match_labels, read_groups
from skmix._utils import arguments
from skmix._utils.public import public
from skmix._utils.typing import Floats, Ints, Labels

_TARGETS = ["auto", "continuous", "binary", "multiclass"]


@public
class RandomEffectsEncoder(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Replace each category by its effect on the target, fitting all columns together.

    It stands in for scikit-learn's ``TargetEncoder``. That looks at one column at a
    time, so a user who met only good items seems generous. Here each column has a
    random intercept in one model, and its own amount of shrinkage.

    A category's code is the target's mean, moved by the category's effect. For classes
    the target is 0 or 1, and the code is kept between them. A missing value is a
    category of its own, and an unseen category gets the mean.

    Parameters
    ----------
    target_type : {"auto", "continuous", "binary", "multiclass"}, default="auto"
        ``"auto"`` follows scikit-learn's ``type_of_target``, for which whole numbers
        are classes. With more than two, each class is fitted against the rest.
    cv : int, cross-validation splitter or iterable, default=5
        The folds of `fit_transform`, which must hold out each row once. A number of
        folds are shuffled in a fixed way, and stratified for classes.

    Attributes
    ----------
    categories_ : list of ndarray
        Each column's sorted categories, and last NaN if any value was missing.
    encodings_ : list of ndarray
        The categories' codes, for each column of the output.
    variances_ : ndarray of shape (n_features_out,)
        The variance of the effects, for each column of the output.
    target_type_ : str
        The type that was used.
    target_mean_ : float or ndarray of shape (n_classes,)
        The code of an unseen category.
    classes_ : ndarray or None
        The classes, unless the target is continuous.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had any.

    Examples
    --------
    >>> from skmix import RandomEffectsEncoder
    >>> from skmix.datasets import load_penicillin
    >>> rows = load_penicillin(as_frame=True).frame
    >>> encoder = RandomEffectsEncoder(target_type="continuous")
    >>> codes = encoder.fit_transform(rows[["plate", "sample"]], rows.diameter)
    >>> encoder.encodings_[1].round(1)
    array([25.2, 22. , 24.9, 22.9, 23. , 20. ])
    """

    def __init__(self, *, target_type: str = "auto", cv: Any = 5) -> None:
        self.target_type = target_type
        self.cv = cv

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Learn the codes. To encode these same rows, use `fit_transform`.

        Parameters
        ----------
        X : data frame or array-like of shape (n_rows, n_features)
            The categories, of any type.
        y : array-like of shape (n_rows,)
            The target.

        Returns
        -------
        self : object
            The fitted encoder.
        """
        self._fit(X, y)
        return self

    def fit_transform(self, X: Any, y: ArrayLike, groups: Any = None) -> Floats:
        """Learn the codes, and encode each row from the other folds' rows.

        So no row's code holds its own target, which a later model would trust too much.

        Parameters
        ----------
        X, y
            As for `fit`.
        groups : array-like of shape (n_rows,), default=None
            Passed to a splitter in ``cv``.

        Returns
        -------
        ndarray of shape (n_rows, n_features_out)
            The codes. With more than two classes, each feature has a column for each.
        """
        codes, targets, variances = self._fit(X, y)
        result = np.empty((*codes.shape, len(targets)))
        for train, test in self._folds(codes, targets, groups):
            for c, target in enumerate(targets):
                tables = self._encode(codes, target, train, variances[c])[0]
                result[test, :, c] = np.transpose(
                    [*map(np.take, tables, codes[test].T)]
                )
        return result.reshape(len(codes), -1)

    def transform(self, X: Any) -> Floats:
        """Encode other rows.

        Parameters
        ----------
        X : data frame or array-like of shape (n_rows, n_features)
            The columns seen at fit.

        Returns
        -------
        ndarray of shape (n_rows, n_features_out)
            The codes. With more than two classes, each feature has a column for each.
        """
        check_is_fitted(self)
        frame = Frame(X, type(self).__name__)
        frame.expect(self._names(), hasattr(self, "feature_names_in_"))
        source, means, columns = Source(frame), np.atleast_1d(self.target_mean_), []
        for k, (name, known) in enumerate(zip(frame.names, self._labels, strict=True)):
            lacking = source.lacking(name)
            has_gap = len(self.categories_[k]) > len(known)
            codes = np.where(lacking & has_gap, len(known), -1)
            if len(known) and not lacking.all():
                labels, own = source.without(lacking).groups(name)
                codes[~lacking] = match_labels(labels, known)[own]
            for table, mean in zip(
                self.encodings_[k * len(means) :], means, strict=False
            ):
                columns.append(np.where(codes < 0, mean, table[codes]))
        return np.column_stack(columns)

    def get_feature_names_out(self, input_features: Any = None) -> Labels:
        """Name the columns of the output.

        Parameters
        ----------
        input_features : array-like of str, default=None
            The features' names, which must be any that the fit saw.

        Returns
        -------
        ndarray of str
            Those names, each followed by each class if there are more than two.
        """
        names = super().get_feature_names_out(input_features)
        if self.classes_ is not None and self.target_type_ == "multiclass":
            names = [f"{name}_{label}" for name in names for label in self.classes_]
        return np.array(names, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = tags.input_tags.categorical = (
            tags.input_tags.sparse
        ) = True
        return tags

    def _names(self) -> list[str]:
        numbered = (f"x{k}" for k in range(self.n_features_in_))
        return list(getattr(self, "feature_names_in_", numbered))

    def _fit(self, X: Any, y: Any) -> tuple[Ints, Floats, Floats]:
        """Return the rows' levels, the targets, and the variances for each of those."""
        arguments.check_option(self.target_type, "target_type", _TARGETS)
        if np.isscalar(self.cv):
            arguments.check_integer(self.cv, "cv", 2)
        frame = Frame(X, type(self).__name__)
        kind, classes, targets = _read_targets(y, frame.n_rows, self.target_type)
        known, categories, codes = zip(
            *(_read_column(Source(frame), name) for name in frame.names), strict=True
        )
        self.__dict__.pop("feature_names_in_", None)
        if frame.named:
            self.feature_names_in_ = np.array(frame.names, dtype=object)
        self.n_features_in_, self._labels = len(frame.names), list(known)
        self.categories_, self.target_type_, self.classes_ = (
            list(categories),
            kind,
            classes,
        )
        levels = np.column_stack(codes)
        tables, variances = zip(
            *(self._encode(levels, t, slice(None)) for t in targets), strict=True
        )
        self.encodings_ = [
            table for each in zip(*tables, strict=True) for table in each
        ]
        self.variances_ = (np.transpose(variances)[:-1] * targets.var(axis=1)).ravel()
        self.target_mean_ = (
            targets.mean(axis=1) if kind == "multiclass" else float(targets.mean())
        )
        return levels, targets, np.array(variances)

    def _encode(
        self,
        codes: Ints,
        target: Floats,
        rows: Ints | slice,
        given: Floats | None = None,
    ) -> tuple[list[Floats], Floats]:
        """Return each column's codes from some rows, and the variances behind them."""
        counts, mean, sd = (
            list(map(len, self.categories_)),
            target[rows].mean(),
            target.std(),
        )
        y = (target[rows] - mean) / (sd or 1)
        effects, variances = fit_intercepts(codes[rows], counts, y, given)
        limits = (-np.inf, np.inf) if self.classes_ is None else (0, 1)
        return [np.clip(mean + sd * each, *limits) for each in effects], variances

    def _folds(
        self, codes: Ints, targets: Floats, groups: Any
    ) -> list[tuple[Ints, Ints]]:
        n_rows = len(codes)
        strata = targets[0] if len(targets) == 1 else targets.argmax(axis=0)
        if arguments.is_integer(self.cv):
            if n_rows < self.cv:
                raise ValueError(
                    f"cv={self.cv} needs at least as many rows; got n_samples={n_rows}."
                )
            order = np.random.default_rng(0).permutation(n_rows)
            if self.classes_ is not None:
                order = order[np.argsort(strata[order], kind="stable")]
            fold = np.argsort(order) % self.cv
            return [
                (np.flatnonzero(fold != k), np.flatnonzero(fold == k))
                for k in range(self.cv)
            ]
        from sklearn.model_selection import check_cv

        folds = list(check_cv(self.cv).split(codes, strata, groups))
        held = np.sort(np.concatenate([np.zeros(0, int), *(test for _, test in folds)]))
        if not np.array_equal(held, np.arange(n_rows)):
            raise ValueError("cv must hold out each row exactly once, as KFold does.")
        return folds


def _read_column(source: Source, name: str) -> tuple[Labels, Labels, Ints]:
    """Return a column's labels, those with NaN if it has gaps, and the rows' codes."""
    lacking, labels = source.lacking(name), np.zeros(0, dtype=object)
    codes = np.zeros(source.n_rows, dtype=np.intp)
    if not lacking.all():
        labels, codes[~lacking] = source.without(lacking).groups(name)
    if message := describe_look_alikes(labels, f"categories of '{name}'"):
        Finding("groups", message).warn()
    if not lacking.any():
        return labels, labels, codes
    codes[lacking] = len(labels)
    wide = labels if labels.dtype.kind == "f" else np.fromiter(labels, object)
    return labels, np.append(wide, np.nan), codes


def _read_targets(y: Any, n_rows: int, kind: str) -> tuple[str, Labels | None, Floats]:
    """Return the type, any classes, and each response to fit, (n_targets, n_rows)."""
    values = vectors.read_target(y, n_rows)
    if kind == "auto":
        plain = np.array(values.tolist()) if values.dtype.kind == "O" else values
        kind = type_of_target(plain, input_name="y")
    if kind == "continuous":
        return kind, None, vectors.read_numbers(values, n_rows)[None]
    classes, codes = read_groups(values, "y")
    if kind == "binary" and len(classes) > 2:
        raise ValueError(
            f"target_type='binary' needs two classes, but y holds {len(classes):,}."
        )
    indicators = np.arange(len(classes))[:, None] == codes
    return (
        kind,
        classes,
        (indicators[-1:] if kind == "binary" else indicators).astype(float),
    )
