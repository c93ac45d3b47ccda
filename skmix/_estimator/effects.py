"""The record of some groups' estimated effects."""

from dataclasses import dataclass

from skmix._public import public
from skmix._typing import Floats, Labels


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class RandomEffects:
    """The random effects of some groups, given their rows and a fitted model.

    Attributes
    ----------
    groups : ndarray of shape (n_groups,)
        The sorted labels.
    mean, sd : ndarray of shape (n_groups, d)
        The conditional means and standard deviations, with the model's parameters
        taken as known.
    """

    groups: Labels
    mean: Floats
    sd: Floats
