"""The argument ``family``."""

from copy import deepcopy
from typing import Any

from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from skmix import families
from skmix._estimators.base import MixedModel
from skmix._utils import arguments
from skmix.families import Family
from skmix.families._declared import DeclaredFamily

_FAMILIES: dict[str, type[DeclaredFamily]] = {
    family._declaration.name: family
    for family in (getattr(families, name) for name in families.__all__)
    if family is not Family
}


class FamilyResponse(RegressorMixin, MixedModel):
    """A regressor whose response has the distribution ``family``."""

    family: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        family = _FAMILIES.get(str(self.family), self.family)  # which may be invalid
        if declared := getattr(family, "_declaration", None):
            support = declared.support
            tags.target_tags.positive_only = support.lower >= 0 and support.upper > 1
        return tags

    def _attributes(self, fitted: Any) -> dict[str, Any]:
        """Add ``family_params_``, and ``dispersion_`` if there is one."""
        has_any = fitted.parameters.blocks["family"] or fitted.columns.place(
            "dispersion"
        )
        values = fitted.distribution.values if has_any else {}
        own = {"dispersion_": values["dispersion"]} if "dispersion" in values else {}
        return super()._attributes(fitted) | own | {"family_params_": values}


def read_family(family: Any, link: Any = None) -> Family:
    """Return the family that a name or an instance stands for, with any link."""
    if isinstance(family, Family):
        return deepcopy(family) if link is None else _with_link(family, link)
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
    named = _FAMILIES[family]()
    return named if link is None else _with_link(named, link)


def _with_link(family: Family, link: Any) -> Family:
    if not (
        isinstance(family, DeclaredFamily) and family._keeps("log_density", "mean")
    ):
        raise ValueError(
            f"{family} defines its own link, so link must be None; got {link!r}."
        )
    name, links = family._declaration.name, family._declaration.links
    arguments.check_option(link, f"For the {name} family, link", list(links))
    if family.link not in (link, links[0]):
        raise ValueError(
            f"link={link!r} contradicts family={family}. Give one of them."
        )
    object.__setattr__(family := deepcopy(family), "link", link)
    return family
