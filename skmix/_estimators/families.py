"""The argument ``family``."""

from copy import deepcopy
from typing import Any

from skmix._utils import arguments
from skmix.families import Binomial, Family, Gamma, Gaussian, NegativeBinomial, Poisson

_FAMILIES: dict[str, Family] = {
    "binomial": Binomial(),
    "gamma": Gamma(),
    "gaussian": Gaussian(),
    "negative_binomial": NegativeBinomial(),
    "poisson": Poisson(),
}


def read_family(family: Any) -> Family:
    """Return the family that a name or an instance stands for."""
    if isinstance(family, Family):
        return deepcopy(family)
    if isinstance(family, type) and issubclass(family, Family):
        raise ValueError(f"family must be an instance: write {family.__name__}().")
    if not isinstance(family, str):
        lacking = sorted(
            m for m in Family.__abstractmethods__ if not hasattr(family, m)
        )
        raise ValueError(
            "family must be a name, or an instance of a subclass of "
            f"skmix.families.Family; got {family!r}"
            + f", which lacks {', '.join(lacking)}" * bool(lacking)
            + "."
        )
    arguments.check_option(family, "family", list(_FAMILIES))
    return _FAMILIES[family]


def needs_positive_response(family: Any) -> bool:
    """Tell whether a family, which may be invalid, refuses a negative y."""
    support = getattr(_FAMILIES.get(str(family), family), "_support", None)
    return support in ("counts", "positive")
