"""The warnings that skmix raises.

A failure to converge raises :class:`sklearn.exceptions.ConvergenceWarning`.
"""

__all__ = [
    "CollinearityWarning",
    "FamilyWarning",
    "GroupsWarning",
    "IntervalWarning",
    "MultipleMaximaWarning",
    "QuadratureWarning",
    "SeparationWarning",
]


class GroupsWarning(UserWarning):
    """The groups are missing, or cannot serve as they were given."""


class FamilyWarning(UserWarning):
    """The response does not suit the family."""


class SeparationWarning(UserWarning):
    """Some outcomes are predicted perfectly, so an estimate is infinite."""


class CollinearityWarning(UserWarning):
    """The data cannot tell some parameters apart."""


class QuadratureWarning(UserWarning):
    """The estimates were still moving when the limit on nodes was reached."""


class MultipleMaximaWarning(UserWarning):
    """The likelihood has another local maximum, nearly as high as the fit."""


class IntervalWarning(UserWarning):
    """An end of a confidence interval was not found, or needs care."""
