"""The data sets that ship with skmix.

In each, X holds the groups first and then the terms of the study's
usual model, so that it can be fitted as it stands.
"""

import inspect
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from skmix._utils.docstrings import documented
from skmix.datasets._bundle import pack

_LOADER = """
Parameters
----------
return_X_y : bool, default=False
    Whether to return ``(X, y)`` in place of a Bunch.
as_frame : bool, default=False
    Whether X and y are pandas objects.

Returns
-------
Bunch or tuple
    With ``data``, ``target``, ``feature_names``, ``target_name``, ``frame``
    and ``DESCR``; or ``(X, y)``.
"""


@documented(_LOADER)
def load_toenail(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load the toenail trial: a binary outcome at up to 7 visits of 294 patients.

    Two oral treatments for toenail infection were compared. The ``outcome`` is 1
    for moderate or severe infection. X has ``patient``, ``treatment``, ``month``
    and ``treatment:month``.

    From De Backer et al. (1998), as analysed by Lesaffre and Spiessens (2001) and
    distributed with the R package mice.

    Examples
    --------
    >>> from skmix.datasets import load_toenail
    >>> load_toenail().data.shape
    (1908, 4)
    """
    columns, target = _read("toenail"), "outcome"
    columns["treatment:month"] = columns["treatment"] * columns["month"]
    return _deliver(load_toenail, columns, target, return_X_y, as_frame)


@documented(_LOADER)
def load_cbpp(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load the incidence of contagious bovine pleuropneumonia in 15 herds.

    The target is the ``proportion`` of a herd's animals that became new cases in a
    period. X has ``herd``, ``size`` (the number of animals), and the indicators
    ``period2``, ``period3`` and ``period4``.

    From Lesnoff et al. (2004), as distributed with the R package lme4.

    Examples
    --------
    >>> from skmix.datasets import load_cbpp
    >>> load_cbpp().data.shape
    (56, 5)
    """
    columns, target = _read("cbpp"), "proportion"
    columns[target] = columns.pop("incidence") / columns["size"]
    period = columns.pop("period")
    columns |= {f"period{k}": (period == k).astype(int) for k in (2, 3, 4)}
    return _deliver(load_cbpp, columns, target, return_X_y, as_frame)


@documented(_LOADER)
def load_sleepstudy(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load the reaction times of 18 subjects over 10 days of restricted sleep.

    The target is the average ``reaction`` time in milliseconds. X has ``subject``
    and ``days``.

    From Belenky et al. (2003), as distributed with the R package lme4.

    Examples
    --------
    >>> from skmix.datasets import load_sleepstudy
    >>> load_sleepstudy().data.shape
    (180, 2)
    """
    columns, target = _read("sleepstudy"), "reaction"
    return _deliver(load_sleepstudy, columns, target, return_X_y, as_frame)


@documented(_LOADER)
def load_epilepsy(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load the seizure counts of 59 patients in four periods of two weeks.

    The target is the number of ``seizures``. X has ``subject``, ``lbase`` (the
    centred log of the baseline count), ``progabide`` (1 if treated), ``lage`` (the
    centred log of age), ``v4`` (1 in the last period) and ``lbase:progabide``.

    From Thall and Vail (1990), as distributed with the R package MASS.

    Examples
    --------
    >>> from skmix.datasets import load_epilepsy
    >>> load_epilepsy().data.shape
    (236, 6)
    """
    columns, target = _read("epilepsy"), "seizures"
    del columns["period"]
    columns["lbase:progabide"] = columns["lbase"] * columns["progabide"]
    return _deliver(load_epilepsy, columns, target, return_X_y, as_frame)


@documented(_LOADER)
def load_overdispersed(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load 20 overdispersed binomial rows.

    The target is the ``proportion`` of successes. X has ``trials`` and ``x``, and
    no group column: each row is a group.

    From Table 1 of Wang (2010), "Maximum likelihood computation for fitting
    semiparametric mixture models".

    Examples
    --------
    >>> from skmix.datasets import load_overdispersed
    >>> load_overdispersed().data.shape
    (20, 2)
    """
    columns, target = _read("overdispersed"), "proportion"
    columns[target] = columns.pop("successes") / columns["trials"]
    return _deliver(load_overdispersed, columns, target, return_X_y, as_frame)


@documented(_LOADER)
def load_penicillin(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load an assay of 6 samples of penicillin, each on all of 24 plates.

    The target is the ``diameter``, in millimetres, of the zone in which bacteria did
    not grow. X has the crossed factors ``plate`` and ``sample``, as text.

    From Davies and Goldsmith (1972), as distributed with the R package lme4.

    Examples
    --------
    >>> from skmix.datasets import load_penicillin
    >>> load_penicillin().data.shape
    (144, 2)
    """
    columns = _read("penicillin")
    return _deliver(load_penicillin, columns, "diameter", return_X_y, as_frame)


@documented(_LOADER)
def load_oats(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load a split-plot trial of 3 varieties of oats at 4 levels of nitrogen.

    Each of 6 blocks has a plot for each variety, and each plot a subplot for each level
    of nitrogen. The target is the ``grain`` in quarter pounds. X has ``block`` and
    ``variety``, as text, and ``nitrogen`` in hundredweight per acre.

    From Yates (1935), as distributed with the R package nlme.

    Examples
    --------
    >>> from skmix.datasets import load_oats
    >>> load_oats().data.shape
    (72, 3)
    """
    return _deliver(load_oats, _read("oats"), "grain", return_X_y, as_frame)


@documented(_LOADER)
def load_wine(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load a tasting in which 9 judges each rated the bitterness of 8 white wines.

    The target is the ``rating``, from 1 (least bitter) to 5. X has, as text, ``judge``,
    the ``temperature`` at crushing, and whether the juice had ``contact`` with skins.

    From Randall (1989), as distributed with the R package ordinal.

    Examples
    --------
    >>> from skmix.datasets import load_wine
    >>> load_wine().data.shape
    (72, 3)
    """
    return _deliver(load_wine, _read("wine"), "rating", return_X_y, as_frame)


@documented(_LOADER)
def load_salamanders(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load counts of 7 kinds of salamander, on 4 visits to each of 23 streams.

    The target is the ``count``, which is mostly 0. X has, as text, the ``site``,
    whether it lies below a coal mine (``mined``) and the ``species`` or life stage; and
    the ``day`` of the year, standardised.

    From Price et al. (2016), as distributed with the R package glmmTMB.

    Examples
    --------
    >>> from skmix.datasets import load_salamanders
    >>> load_salamanders().data.shape
    (644, 4)
    """
    columns = _read("salamanders")
    return _deliver(load_salamanders, columns, "count", return_X_y, as_frame)


@documented(_LOADER)
def load_theophylline(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load the serum levels of 12 subjects, 11 times after a dose of theophylline.

    The target is the ``concentration`` in mg/L. X has the ``subject``, as text, the
    ``weight`` in kg, the oral ``dose`` in mg/kg, and the ``time`` in hours.

    From a study by Upton, in Boeckmann, Sheiner and Beal (1994), as distributed with R.

    Examples
    --------
    >>> from skmix.datasets import load_theophylline
    >>> load_theophylline().data.shape
    (132, 4)
    """
    columns = _read("theophylline")
    return _deliver(load_theophylline, columns, "concentration", return_X_y, as_frame)


@documented(_LOADER)
def load_orange(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load the growth of 5 orange trees, each measured 7 times.

    The target is the trunk's ``circumference`` in mm. X has the ``tree``, as text, and
    its ``age`` in days.

    From Draper and Smith (1998), as distributed with R.

    Examples
    --------
    >>> from skmix.datasets import load_orange
    >>> load_orange().data.shape
    (35, 2)
    """
    columns = _read("orange")
    return _deliver(load_orange, columns, "circumference", return_X_y, as_frame)


def _read(name: str) -> dict[str, np.ndarray]:
    text = (files("skmix.datasets") / "data" / f"{name}.csv").read_text("utf-8")
    rows = [line.split(",") for line in text.splitlines()]
    return {name: _convert(values) for name, *values in zip(*rows, strict=True)}


def _convert(values: list[str]) -> np.ndarray:
    """Return a column as integers, floats or text, whichever comes first."""
    try:
        column = np.array(values, dtype=float)
    except ValueError:
        return np.array(values, dtype=object)
    return column.astype(np.int64) if np.all(column % 1 == 0) else column


def _deliver(
    loader: Callable[..., Any],
    columns: dict[str, np.ndarray],
    target: str,
    return_X_y: bool,
    as_frame: bool,
) -> Any:
    response = columns.pop(target)
    X, y = pack(columns, response, target, as_frame)
    if return_X_y:
        return X, y
    return Bunch(
        data=X,
        target=y,
        feature_names=list(columns),
        target_name=target,
        frame=X.assign(**{target: y}) if as_frame else None,
        DESCR=(inspect.getdoc(loader) or "").partition("\n\nParameters")[0],
    )
