"""Simulated designs with several factors, shuffled and with text labels."""

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks._common import as_text, reference_file


def _frame(rng, factors, sds, slope=0.0, binary=False):
    n = len(next(iter(factors.values())))
    x = rng.normal(size=n)
    eta = 0.5 * x
    for codes, sd in zip(factors.values(), sds, strict=True):
        effects = rng.normal(size=(2, codes.max() + 1))[:, codes]
        eta += sd * effects[0] + slope * effects[1] * x
    y = (rng.random(n) < expit(eta)) * 1.0 if binary else eta + rng.normal(size=n)
    labels = {name: as_text(codes) for name, codes in factors.items()}
    return pd.DataFrame({"y": y, "x": x} | labels)


def crossed(n_rows, n_users, n_items, *, uneven=False, binary=False):
    """Uneven levels have log-normal shares of the rows, as in ratings data."""
    rng, factors = np.random.default_rng(0), {}
    for name, size in (("a", n_users), ("b", n_items)):
        shares = rng.lognormal(0, 1.5 * uneven, size)
        factors[name] = rng.choice(size, n_rows, p=shares / shares.sum())
    return _frame(rng, factors, [0.7, 0.5], binary=binary)


def nested(n_rows, n_inner, n_middle, n_outer):
    rng = np.random.default_rng(0)
    a = rng.integers(n_inner, size=n_rows)
    b = rng.integers(n_middle, size=n_inner)[a]
    c = rng.integers(n_outer, size=n_middle)[b]
    return _frame(rng, {"a": a, "b": b, "c": c}, [0.7, 0.5, 0.4])


def sloped(n_rows, n_groups):
    rng = np.random.default_rng(0)
    return _frame(rng, {"a": rng.integers(n_groups, size=n_rows)}, [0.7], slope=0.4)


def reference(name, factors):
    """Read a file of reference data, or return None if it is not at hand."""
    if (path := reference_file(f"{name}.csv")) is None:
        return None
    return with_text(pd.read_csv(path), factors)


def with_text(frame, factors):
    return frame.assign(**{factor: as_text(frame[factor]) for factor in factors})
