"""What a likelihood-ratio test must know of a fit, without its rows.

A column is known by a few weighted moments, which neither the order of the rows nor
writing weights out as copies can change. Moments can tie, so a `Fingerprint` confirms
what they suggest.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, Self

import numpy as np

from skmix._model.design import Design, RandomTerm
from skmix._model.fingerprint import Fingerprint
from skmix._utils.linalg import row_chunks
from skmix._utils.typing import Floats, Ints, Mask


@dataclass(frozen=True)
class Signature:
    """The data and the terms of a model."""

    family: str
    response: Floats  # the total weight, and the moments of y and the trials
    fixed: Floats  # (p, 3): the moments of the columns that were kept
    offset: Floats  # (3,)
    rank: int  # the free coefficients
    grouping: Floats  # moments of the groups, or of another random design
    effects: Floats  # (d, 3): the moments of the columns with random coefficients
    n_covariances: int = 0
    criterion: str = "ml"  # or "reml", or "penalised"
    setting: str = ""  # anything else that both models must share
    # Covers the fixed columns, the offset and the effects. Some saved models lack it.
    fingerprint: Fingerprint | None = None
    blocks: Ints | None = None  # (d,): each effect's covariance block, if saved
    others: tuple["Signature", ...] = ()  # the same model with each further factor

    @property
    def terms(self) -> tuple["Signature", ...]:
        """A signature for each random term."""
        return self, *self.others

    @classmethod
    def of_terms(
        cls,
        design: Design,
        intercept: bool,
        aliased: Mask,
        blocks: list[Ints],
        **shared: Any,
    ) -> Self:
        """Return a design's signature, given each effect's block (-1 if held at 0)."""
        signatures, shared["setting"] = [], describe_noise(design)
        # Nothing below can tell whether one tied structure contains another.
        tied = [(t.factor, t.structures) for t in design.terms if t.structures]
        shared["setting"] += repr(tied) * bool(tied)
        for alone, block in zip(
            one_term_each(design), blocks or [np.array([-1])], strict=True
        ):
            chosen = np.eye(len(block))[:, block >= 0]
            block = block[block >= 0]
            pairs = int(np.count_nonzero(np.triu(block[:, None] == block, 1)))
            own = {"blocks": block, "n_covariances": pairs} | shared
            if design.moments:
                signatures.append(
                    cls._of_shards(design, intercept, aliased, chosen, own)
                )
            else:
                effects = alone.term.times(chosen)
                signatures.append(cls.of(alone, intercept, aliased, effects, **own))
        return replace(signatures[0], others=tuple(signatures[1:]))

    @classmethod
    def of(
        cls,
        design: Design,
        intercept: bool,
        aliased: Mask,
        effects: Floats,
        **others: Any,
    ) -> Self:
        """Return one term's signature, given the dropped and the random columns."""
        trials = np.broadcast_to(design.totals, len(design.y))
        known = moments(design, np.column_stack([design.y, trials, design.offset]))
        fixed = np.vstack(
            [[[1, 0, 0]]] * intercept + [moments(design, design.features)]
        )
        columns = [*kept_columns(design, intercept, aliased), design.offset, *effects.T]
        defaults = {
            "family": repr(design.family),
            "response": np.r_[design.weights.sum(), known[:2].ravel()],
            "fixed": fixed[~aliased[: len(fixed)]],
            "offset": known[2],
            "rank": int(np.count_nonzero(~aliased)),
            "grouping": _grouping(design),
            "effects": moments(design, effects),
            "fingerprint": Fingerprint.of(
                design, columns, others.pop("partition", None)
            ),
        }
        return cls(**defaults | others)

    @classmethod
    def _of_shards(
        cls,
        design: Design,
        intercept: bool,
        aliased: Mask,
        chosen: Floats,
        others: dict[str, Any],
    ) -> Self:
        """Return the same for rows on a cluster, with a mask of the random columns."""
        assert design.moments is not None
        means, root, sds = design.moments.means, design.moments.root, design.moments.sds
        table = np.column_stack([means, sds, root[:, 0] @ root / (sds[0] or 1)])
        known, features, slopes = np.split(table, [3, 3 + design.features.shape[1]])
        fixed = np.vstack([[[1, 0, 0]]] * intercept + [features])[~aliased]
        effects = chosen.T @ np.vstack([[[1, 0, 0]]] * design.term.intercept + [slopes])
        scales = np.vstack([known[:2], fixed, known[2], effects])[:, :2]
        columns = partial(_printed_columns, intercept, aliased, chosen)
        return cls(
            family=repr(design.family),
            response=np.r_[design.total_weight, known[:2].ravel()],
            fixed=fixed,
            offset=known[2],
            rank=len(fixed),
            grouping=np.sum(design.shards.gather(_grouping), axis=0),
            effects=effects,
            fingerprint=Fingerprint.of_shards(design, columns, scales),
            **others,
        )


def _grouping(design: Design) -> Floats:
    codes, weights = design.term.codes, design.row_weights
    sums = [np.bincount(codes, weights * values) ** 2 for values in (1, design.y)]
    return np.array(sums) @ design.group_weights[: len(sums[0])]


def _printed_columns(
    intercept: bool, aliased: Mask, chosen: Floats, design: Design
) -> list[Floats]:
    effects = design.term.times(chosen)
    return [*kept_columns(design, intercept, aliased), design.offset, *effects.T]


def one_term_each(design: Design) -> list[Design]:
    """Return the design with each term alone; if it has none, each row is a group."""
    if design.terms:
        return design.each_term()
    rows = np.arange(len(design.y))
    term = RandomTerm(None, rows, rows, False, True, np.empty((len(rows), 0)), (1,))
    return [replace(design, terms=(term,))]


def describe_noise(design: Design, *, known: bool = False) -> str:
    """Return a text that identifies the rows' variances, if unequal or ``known``."""
    variances, weights = design.variances, design.weights
    if variances is None or not (known or np.ptp(variances)):
        return ""
    sums = np.array([weights, weights * design.y**2]) @ variances
    return "noise {:.8g} {:.8g}".format(*sums)


def moments(design: Design, columns: Floats) -> Floats:
    """Return each column's mean, its SD, and its covariance with y over y's SD."""
    shares = design.weights / design.weights.sum()
    y = design.y - shares @ design.y
    y *= shares / (np.sqrt(shares @ y**2) or 1)
    means, sums = shares @ columns, np.zeros((2, columns.shape[1]))
    for rows in row_chunks(*columns.shape):
        centered = columns[rows] - means
        sums += shares[rows] @ centered**2, y[rows] @ centered
    return np.column_stack([means, np.sqrt(sums[0]), sums[1]])


def same(first: Floats, second: Floats) -> bool:
    """Tell whether two moments agree up to rounding."""
    if first.shape != second.shape:
        return False
    return bool(np.all(np.abs(first - second) <= 1e-10 * np.abs(first).max(initial=0)))


def kept_columns(design: Design, intercept: bool, aliased: Mask) -> list[Floats]:
    """Return the intercept and the features, without those that were dropped."""
    columns = [np.ones(len(design.y))] * intercept + [*design.features.T]
    return list(compress(columns, ~aliased))


def match(
    small: Signature, large: Signature, *, fixed: bool, random: bool = False
) -> list[int] | None:
    """Find the smaller model's columns among the larger's; None if one is missing.

    The columns are the ``fixed`` ones with the offset, and the ``random`` ones with
    the groups. The result has their positions in the larger model's fingerprint.
    """
    wanted, candidates, start = [], [], (0, 0)
    for role, chosen in (("fixed", fixed), ("offset", fixed), ("effects", random)):
        some, others = (np.atleast_2d(getattr(terms, role)) for terms in (small, large))
        for j, known in enumerate(some if chosen else []):
            wanted.append(start[0] + j)
            candidates.append(
                [start[1] + k for k, other in enumerate(others) if same(known, other)]
            )
        start = start[0] + len(some), start[1] + len(others)
    ours, theirs = small.fingerprint, large.fingerprint
    matches: list[list[int]] = [[]]
    for count, options in enumerate(candidates, start=1):
        matches = [[*found, k] for found in matches for k in options if k not in found]
        if ours is None or theirs is None:
            del matches[1:]
        else:
            agrees = partial(ours.agrees, wanted[:count], theirs, by_group=random)
            matches = list(filter(agrees, matches))
    return next(iter(matches), None)
