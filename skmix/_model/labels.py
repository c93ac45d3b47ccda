"""Group labels: reading, numbering and matching them, exactly and of any type."""

import datetime
import re
import unicodedata
import weakref
from collections import ChainMap
from collections.abc import Mapping
from copy import copy
from numbers import Number, Real
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from skmix._utils.messages import warn
from skmix._utils.typing import Ints, Labels, Mask
from skmix.exceptions import GroupsWarning

# Integer labels are numbered through a table, without sorting, if their range is
# at most this many times their count.
_MAX_SPARSITY = 4
_TIMES = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
_ZERO_WIDTH = "\u200b\u200c\u200d\u2060\ufeff"
_PADDING = re.compile(r"(?<![\d.])0+(?=\d)|(?<=\d)\.0+(?![\d.])")
_CATEGORICAL = nw.Categorical, nw.Enum
# Bisection beats a new hash table if this many labels are known for each one sought.
_BISECTED = 16
# The index of each living array of known labels, by its id. Records are frozen and
# are copied often, but they pass these arrays on.
_indexes: dict[int, "_Index"] = {}


class _UnhashableError(ValueError, TypeError):
    """Bad input, which scikit-learn's checks expect as a TypeError."""


class Unlabelled:
    """The label of a row that has none, which equals no other."""


class Groups(NamedTuple):
    """Sorted distinct labels, and each row's position among them."""

    labels: Labels
    codes: Ints

    def present(self) -> "Groups":
        """Drop the labels that no row has."""
        used = np.bincount(self.codes, minlength=len(self.labels)) > 0
        if used.all():
            return self
        return Groups(self.labels[used], (np.cumsum(used) - 1)[self.codes])

    def same_partition(self, other: "Groups") -> bool:
        """Tell whether two labellings put the same rows together."""
        pairs = np.unique(self.codes * len(other.labels) + other.codes)
        return len(self.labels) == len(other.labels) == len(pairs)


def read_groups(values: Any, source: str) -> Groups:
    """Read the labels of a column or a sequence, of which none may be missing."""
    series = nw.from_native(values, allow_series=True, pass_through=True)
    is_series = isinstance(series, nw.Series)
    try:
        if encoded := _encode(series.to_native() if is_series else values, series):
            distinct, codes = encoded
            if codes.min(initial=0) < 0:
                raise _missing(source, np.count_nonzero(codes < 0))
            distinct, codes = Groups(distinct, codes.astype(np.intp)).present()
            labels, ranks = _number(_checked(distinct, source, codes))
            return Groups(labels, ranks[codes])
        if is_series and series.null_count():
            raise _missing(source, series.null_count())
        values = series.to_numpy() if is_series else values
        return _number(_checked(_as_vector(values, source), source))
    except TypeError as error:
        raise _UnhashableError(
            f"{source} must hold hashable labels: {error}. Each value in this argument "
            "must be a string, a number or the like."
        ) from None


def read_levels(values: Any, groups: Groups) -> Groups:
    """Put the groups of a categorical column in its own order."""
    if (categories := read_categories(values)) is None:
        return groups
    return reorder(groups, np.argsort(find_labels(groups.labels, categories)))


def read_categories(values: Any) -> Labels | None:
    """Return the categories that a column declares, in order, used or not."""
    series = nw.from_native(values, allow_series=True, pass_through=True)
    if not (isinstance(series, nw.Series) and series.dtype in _CATEGORICAL):
        return None
    native = series.to_native()
    if series.implementation.is_polars():
        # Those of a plain Categorical are shared between columns, and have no order.
        ordered = isinstance(series.dtype, nw.Enum)
        return np.array(native.dtype.categories, dtype=object) if ordered else None
    if getattr(getattr(native, "dtype", None), "name", "") == "category":
        return np.asarray(native.cat.categories.to_numpy())
    import pyarrow as pa

    arrow = native if isinstance(native, pa.ChunkedArray) else pa.array(native)
    arrow = arrow.combine_chunks() if isinstance(arrow, pa.ChunkedArray) else arrow
    return np.asarray(arrow.dictionary.to_numpy(zero_copy_only=False))


def reorder(groups: Groups, order: Ints) -> Groups:
    """Return the same groups with their labels in another order."""
    return Groups(groups.labels[order], np.argsort(order)[groups.codes])


def combine(parts: list[Groups]) -> Groups:
    """Return the groups that several factors form together, labelled by tuples."""
    codes, members = parts[0].codes, [np.arange(len(parts[0].labels))]
    for part in parts[1:]:
        keys, codes = _number(codes * len(part.labels) + part.codes)
        earlier, last = np.divmod(keys, len(part.labels))
        members = [*(member[earlier] for member in members), last]
    pieces = (
        np.fromiter(_keys(part.labels), object)[member].tolist()
        for part, member in zip(parts, members, strict=True)
    )
    return Groups(np.fromiter(zip(*pieces, strict=True), object), codes)


def unite(parts: list[Labels]) -> Groups:
    """Return the distinct labels of several vectors, and the codes of them all."""
    kinds = {part.dtype.kind for part in parts}
    # NumPy would round large integers beside floats, and write numbers beside text.
    return _number(np.concatenate(parts, dtype=object if len(kinds) > 1 else None))


def hash_labels(labels: Labels) -> np.ndarray:
    """Return integers that agree for equal labels, in every process."""
    from pandas.util import hash_array

    if labels.dtype.kind in "biuf":
        return np.asarray(hash_array(labels.astype(np.float64) + 0.0))
    keys = _keys(labels)
    if set(map(type, keys)) == {str}:
        return np.asarray(hash_array(np.array(keys, object), categorize=False))
    hashes = hash_labels(np.array([*map(_as_text, keys)], object))
    numbers = np.array([isinstance(key, Real | np.bool_) for key in keys])
    hashes[numbers] = hash_labels(labels[numbers].astype(np.float64))
    return hashes


def find_labels(labels: Labels, known: Labels) -> Ints:
    """Return each label's position in ``known``, which may be in any order, or -1."""
    # Python compares 7 with 7.0 exactly, where NumPy would round large integers.
    index = dict(zip(_keys(known), range(len(known)), strict=True))
    return np.array([index.get(key, -1) for key in _keys(labels)], dtype=np.intp)


def number_integers(values: Ints) -> Groups:
    """Return the distinct values of a vector of integers, and its codes."""
    return _number(values)


def match_labels(labels: Labels, known: Labels) -> Ints:
    """Return each distinct label's position in the sorted ``known``, or -1."""
    kind = labels.dtype.kind
    if kind == known.dtype.kind and (
        kind in "iu"
        or (kind in "Mm" and labels.dtype == known.dtype)
        or (kind == "f" and not np.any(labels % 1))
    ):
        positions = np.minimum(np.searchsorted(known, labels), len(known) - 1)
        return np.where(known[positions] == labels, positions, -1)
    positions = _index_of(known).find(labels, known)
    if positions.min(initial=0) < 0:
        warn_of_near_misses(labels, positions, known, "group")
    return positions


def insert_labels(known: Labels, new: Labels) -> Groups:
    """Do as `unite` for sorted labels and sorted others, without sorting again."""
    if known.dtype.kind != new.dtype.kind and holds_times(known) and holds_times(new):
        known, new = np.array(_keys(known)), np.array(_keys(new))
    if {known.dtype.kind, new.dtype.kind} <= set("iuf"):
        with np.errstate(all="ignore"):
            same = new.astype(known.dtype)
        new = same if same.tolist() == new.tolist() else new
    numeric = known.dtype == new.dtype and known.dtype.kind in "iu"
    index = _index_of(known)
    points = known.searchsorted(new) if numeric else index.search(_keys(new), known)
    alike = known.dtype.kind in (new.dtype.kind, "O")
    if points is None or not alike or np.any(np.diff(points) < 0):
        return unite([known, new])
    labels = np.insert(
        known.astype(np.result_type(known, new), copy=False), points, new
    )
    if not numeric:
        _remember(labels, index.extended(_keys(new), points))
    is_old = np.ones(len(labels), dtype=bool)
    is_old[places := points + np.arange(len(new))] = False
    return Groups(labels, np.concatenate([np.flatnonzero(is_old), places]))


class _Index:
    """What makes a look-up independent of the number of labels, built when needed.

    It holds no reference to the labels, so that it can go when they do.
    """

    def __init__(self) -> None:
        self._ordered: bool | None = None
        self._keys: Labels | None = None  # unless the labels are their own keys
        self._kinds: set[str] = set()
        self._twins: list[
            dict[str, Any]
        ] = []  # by loose form: the fit's, and later ones

    def search(self, keys: list[Any], known: Labels) -> Ints | None:
        """Return where some keys belong among the labels, if all can be compared."""
        try:
            if self._ordered is None:
                if known.dtype.kind != "O" or holds_times(known):
                    self._keys = np.fromiter(_keys(known), object)
                own = known if self._keys is None else self._keys
                self._ordered = bool(np.all(own[:-1] < own[1:]))
            own = known if self._keys is None else self._keys
            return (
                own.searchsorted(np.fromiter(keys, object)) if self._ordered else None
            )
        except TypeError:
            self._ordered = bool(self._ordered)
            return None

    def find(self, labels: Labels, known: Labels) -> Ints:
        """Return each label's position, or -1."""
        if len(labels) * _BISECTED > len(known):
            return find_labels(labels, known)
        keys, positions = _keys(labels), np.full(len(labels), -1)
        real = [k for k, key in enumerate(keys) if not isinstance(key, Unlabelled)]
        if (points := self.search([keys[k] for k in real], known)) is None:
            return find_labels(labels, known)
        own = known if self._keys is None else self._keys
        for k, point in zip(real, points.tolist(), strict=True):
            if point < len(own) and own[point] == keys[k]:
                positions[k] = point
        return positions

    def forms(self, known: Labels) -> tuple[Mapping[str, Any], set[str]]:
        """Return the labels by their loose forms, and their kinds."""
        if not self._twins:
            keys = _keys(known)
            self._kinds = _kinds(keys)
            self._twins = [dict(zip(_loose_forms(keys), keys, strict=True)), {}]
        return ChainMap(*self._twins), self._kinds

    def extended(self, keys: list[Any], points: Ints) -> "_Index":
        """Return the index of the labels with some more."""
        index = copy(self)
        if self._keys is not None:
            index._keys = np.insert(self._keys, points, np.fromiter(keys, object))
        if self._twins:
            more = dict(zip(_loose_forms(keys), keys, strict=True))
            index._twins = [self._twins[0], self._twins[1] | more]
            index._kinds = self._kinds | _kinds(keys)
        return index


def _index_of(known: Labels) -> _Index:
    return _indexes.get(id(known)) or _remember(known, _Index())


def _remember(known: Labels, index: _Index) -> _Index:
    _indexes[id(known)] = index
    weakref.finalize(known, _indexes.pop, id(known), None)
    return index


def warn_of_near_misses(
    labels: Labels, positions: Ints, seen: Labels, noun: str
) -> None:
    """Warn if labels that were not found among those ``seen`` are probably old ones."""
    keys = _keys(labels)
    unseen = [keys[k] for k in np.flatnonzero(positions < 0)]
    if not (unseen := [key for key in unseen if not isinstance(key, Unlabelled)]):
        return
    twins, known_kinds = _index_of(seen).forms(seen)
    pairs = zip(unseen, map(twins.get, _loose_forms(unseen)), strict=True)
    pair = next((p for p in pairs if p[1] is not None and not _both_double(*p)), None)
    if not _kinds(keys) & known_kinds:
        warn(
            f"The {noun} labels are {min(_kinds(unseen))} here but were "
            f"{min(known_kinds)} at fit, so every row counts as an unseen {noun}. "
            "Convert the labels to the type used at fit"
            + (f": {pair[0]!a} to {pair[1]!a}." if pair else "."),
            GroupsWarning,
        )
    elif pair:
        warn(
            f"The label {pair[0]!a} counts as an unseen {noun}, though it differs from "
            f"the fit's {pair[1]!a} only in case, whitespace, Unicode form or type, or "
            f"by padding with zeros. If they are one {noun}, write them alike.",
            GroupsWarning,
        )


def _loose_forms(labels: list[Any]) -> list[str]:
    """Return plain forms without padding zeros, and with fractions as float32."""
    if set(map(type, labels)) - {str, int}:
        labels = list(map(_single_precision, labels))
    return [_PADDING.sub("", form) for form in _plain_forms(labels)]


@np.errstate(over="ignore")
def _single_precision(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_single_precision, label))
    return str(np.float32(label)) if isinstance(label, float) and label % 1 else label


def _both_double(*labels: Any) -> bool:
    """Tell whether no label can have been rounded to float32."""
    return all(isinstance(v, float) and float(np.float32(v)) != v for v in labels)


def describe_look_alikes(labels: Labels, noun: str = "groups") -> str | None:
    """Name a pair of distinct labels that are probably meant as one, if any are."""
    if labels.dtype.kind not in "OUST":
        return None
    values = labels.tolist()
    if set(map(type, values)) == {tuple} and len(set(map(len, values))) == 1:
        # The parts have far fewer values than their combinations.
        parts = (np.fromiter(set(part), object) for part in zip(*values, strict=True))
        if not any(map(describe_look_alikes, parts)):
            return None
    forms = _plain_forms(values)
    if forms is values or len(set(forms)) == len(values):
        return None
    last = dict(zip(forms, values, strict=True))
    pairs = zip(values, map(last.get, forms), strict=True)
    first, second = next(pair for pair in pairs if pair[0] is not pair[1])
    return (
        f"The labels {first!a} and {second!a} count as two {noun}, though they differ "
        "only in case, whitespace, Unicode form or type. Writing such labels alike "
        f"would leave {len(last):,} of the {len(values):,}."
    )


def is_missing(value: Any) -> bool:
    """Tell whether an object is None, NaN, NaT, pandas' NA, or infinite."""
    if isinstance(value, float | np.floating):
        return not np.isfinite(value)
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA has no truth value
        return True


def find_missing(values: Any) -> Mask:
    """Tell which values of a series or an array are None, NaN, NaT or pandas' NA."""
    if isinstance(values, nw.Series):
        lacking = np.asarray(values.is_null().to_numpy(), dtype=bool)
        if not values.dtype.is_float():
            return lacking
        return np.asarray(lacking | find_missing(values.to_numpy()))
    if values.dtype.kind != "O":
        return np.asarray(values != values)
    return np.array([is_missing(v) and str(v)[-3:] != "inf" for v in values], bool)


def holds_times(values: np.ndarray) -> bool:
    """Tell whether a vector holds dates or durations."""
    types = set(map(type, values)) if values.dtype.kind == "O" else {values.dtype.type}
    return any(issubclass(kind, _TIMES) for kind in types)


def _encode(native: Any, series: Any) -> tuple[Labels, np.ndarray] | None:
    """Return the distinct values and codes, -1 if missing, by the frame's library."""
    dtype = series.dtype if isinstance(series, nw.Series) else None
    if getattr(getattr(native, "dtype", None), "name", "") == "category":
        categorical = getattr(native, "array", native)
        categories, codes = categorical.categories, categorical.codes
        if len(codes) < len(categories) and codes.min(initial=0) >= 0:
            used, codes = np.unique(codes, return_inverse=True)
            categories = categories.take(used)
        return categories.to_numpy(), codes
    if dtype not in (nw.String, nw.Object, nw.Categorical, nw.Enum):
        return None
    if hasattr(native, "factorize"):
        codes, distinct = native.factorize()
        return distinct.to_numpy(dtype=object), codes
    if dtype == nw.Object or series.null_count():
        return None
    if hasattr(native, "dictionary_encode"):
        arrow = native.dictionary_encode().combine_chunks()
        return np.asarray(arrow.dictionary), np.asarray(arrow.indices)
    text = series.cast(nw.String)
    distinct = text.unique()
    codes = text.replace_strict(distinct.to_list(), range(len(distinct)))
    kind = None if dtype == nw.String else object
    return np.asarray(distinct.to_numpy(), dtype=kind), codes.to_numpy()


def _as_vector(values: Any, source: str) -> Labels:
    if hasattr(values, "__array__"):
        labels = np.asarray(values)
    elif isinstance(values, str) or not np.iterable(values):
        raise ValueError(
            f"{source} must hold one label for each row; got {values!r}. To name a "
            "column of X, use group_column."
        )
    else:
        # Left to itself NumPy would turn tuples into rows, and 1 beside "a" into "1".
        labels = np.fromiter(values, dtype=object)
    if labels.ndim == 2 and labels.size == len(labels):
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise ValueError(
            f"{source} must hold one label for each row; got shape {labels.shape}. "
            "There is one grouping factor: combine several into one label."
        )
    return labels


def _missing(source: str, count: Any) -> ValueError:
    return ValueError(
        f"{source} has missing labels (None, NaN or infinity) in {count:,} "
        f"row{'s' * bool(count > 1)}. Drop those rows, or give them labels of their "
        "own."
    )


def _checked(labels: Labels, source: str, rows: Any = slice(None)) -> Labels:
    if labels.dtype.kind in "fMm" and not np.isfinite(labels).all():
        raise _missing(source, np.count_nonzero(~np.isfinite(labels[rows])))
    objects = labels.tolist() if labels.dtype.kind == "O" else []
    if set(map(type, objects)) - {str, int} and any(map(is_missing, set(objects))):
        raise _missing(source, sum(map(is_missing, labels[rows])))
    if labels.dtype.kind == "f" and len(labels):
        bits = np.finfo(labels.dtype).nmant + 1
        if np.abs(labels).max() > 2**bits:
            warn(
                f"{source} holds {labels.dtype} labels above 2**{bits}, where distinct "
                "integers round to one number and their groups merge. Keep the labels "
                "as integers or strings, for example in a data frame.",
                GroupsWarning,
            )
    return labels


def _number(labels: Labels) -> Groups:
    if labels.dtype.kind in "OUST":
        return _number_objects(labels)
    if labels.dtype.kind in "if" and len(labels):
        low, high = labels.min().item(), labels.max().item()
        if high - low <= _MAX_SPARSITY * len(labels) and abs(low) < 2**52:
            whole = labels.astype(np.intp)
            if np.array_equal(whole, labels):
                whole -= int(low)
                span = np.arange(int(low), int(high) + 1).astype(labels.dtype)
                return Groups(span, whole).present()
    return Groups(*np.unique(labels, return_inverse=True))


def _number_objects(labels: Labels) -> Groups:
    values = labels.tolist()
    try:
        if np.all(labels[:-1] < labels[1:]):  # as a categorical's labels mostly are
            return Groups(labels.copy(), np.arange(len(labels)))
        distinct = sorted(dict.fromkeys(values))
    except TypeError:
        distinct = sorted(
            dict.fromkeys(values), key=lambda v: (_kinds([v]).pop(), repr(v))
        )
    index = dict(zip(distinct, range(len(distinct)), strict=True))
    codes = np.fromiter(map(index.__getitem__, values), np.intp, len(values))
    return Groups(np.fromiter(distinct, object).astype(labels.dtype), codes)


def _keys(labels: Labels) -> list[Any]:
    """Return labels as objects that hash alike when they mean the same."""
    values = list(labels) if labels.dtype.kind in "Mm" else labels.tolist()
    return list(map(_key, values)) if holds_times(labels) else values


def _key(label: Any) -> Any:
    if isinstance(label, datetime.datetime) and label.tzinfo is not None:
        label = label.astimezone(datetime.UTC).replace(tzinfo=None)
    if not isinstance(label, _TIMES):
        return label
    is_date = isinstance(label, datetime.date | np.datetime64)
    kind: Any = np.datetime64 if is_date else np.timedelta64
    time = label.to_numpy() if hasattr(label, "to_numpy") else kind(label)
    # Nanoseconds reach only 292 years, beyond which NumPy wraps around in silence.
    coarse = time.astype(f"{time.dtype.char}8[us]")
    fits = abs(int(coarse.astype(np.int64))) < 2**63 // 1000
    return time.astype(f"{time.dtype.char}8[ns]") if fits else coarse


def _plain_forms(labels: list[Any]) -> list[str]:
    """Return labels as text without case or whitespace; the same list if unchanged."""
    texts = labels
    if set(map(type, labels)) != {str}:
        texts = list(map(_as_text, labels))
    # One long string takes a few calls, where each label would take its own.
    joined = "\0".join(texts)
    plain = "".join(unicodedata.normalize("NFKC", joined).casefold().split())
    for character in _ZERO_WIDTH:
        plain = plain.replace(character, "")
    forms = texts if plain == joined else plain.split("\0")
    return forms if len(forms) == len(texts) else texts


def _as_text(label: Any) -> str:
    if isinstance(label, tuple):
        return "\1".join(map(_as_text, label))
    return str(int(label) if isinstance(label, float) and label % 1 == 0 else label)


def _kinds(labels: list[Any]) -> set[str]:
    names = {
        np.datetime64 | np.timedelta64: "times",
        Number | np.bool_: "numbers",
        str: "strings",
    }
    return {
        next(
            (names[k] for k in names if issubclass(kind, k)), f"of type {kind.__name__}"
        )
        for kind in set(map(type, labels))
    }
