"""Small public data sets, and simulated ones."""

from skmix.datasets._generators import (
    make_logistic_intercepts,
    make_logistic_mixture,
    make_logistic_slopes,
    make_neyman_scott,
    make_schools,
)
from skmix.datasets._loaders import (
    load_cbpp,
    load_epilepsy,
    load_oats,
    load_orange,
    load_overdispersed,
    load_penicillin,
    load_salamanders,
    load_sleepstudy,
    load_theophylline,
    load_toenail,
    load_wine,
)

__all__ = [
    "load_cbpp",
    "load_epilepsy",
    "load_oats",
    "load_orange",
    "load_overdispersed",
    "load_penicillin",
    "load_salamanders",
    "load_sleepstudy",
    "load_theophylline",
    "load_toenail",
    "load_wine",
    "make_logistic_intercepts",
    "make_logistic_mixture",
    "make_logistic_slopes",
    "make_neyman_scott",
    "make_schools",
]
