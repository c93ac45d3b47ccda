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
    """The response does not suit the family, the distribution assumed for it.

    Counts are not whole numbers, or counts or proportions are plainly overdispersed:
    they vary far more than the Poisson or the binomial family allows.
    """


class SeparationWarning(UserWarning):
    """Some outcomes are predicted perfectly, so an estimate is infinite."""


class CollinearityWarning(UserWarning):
    """The data cannot tell some parameters apart, as when two columns are equal."""


class QuadratureWarning(UserWarning):
    """The random effects were not integrated out accurately enough.

    Either the results were still changing when the limit on quadrature nodes was
    reached, or Laplace's approximation (one node) is too coarse for these data. It is
    also raised for a log-likelihood that may not be comparable with another, because
    the two are approximated differently.
    """


class MultipleMaximaWarning(UserWarning):
    """The likelihood has another local maximum, nearly as high as the fit."""


class IntervalWarning(UserWarning):
    """An end of a confidence interval was not found, or needs care."""
