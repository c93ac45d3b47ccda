"""From the first local maximum to the highest, where there may be several."""

from copy import copy
from dataclasses import replace

from skmix._engines.diagnosis import CLOSE_MAXIMUM
from skmix._engines.normal_effects.covariance import Parts
from skmix._engines.normal_effects.maxima import (
    FEW_FOR_DISPERSION,
    FEW_GROUPS,
    MANY_GROUPS,
    SCREENING_ERROR,
    LocalMaximum,
    distinct,
    faces,
    groups_per_effect,
    is_oblique,
    screen,
)
from skmix._engines.normal_effects.node_search import (
    NodeSearch,
    NodeSearchResult,
)
from skmix._engines.normal_effects.objective import require_finite
from skmix._engines.normal_effects.rules import node_counts
from skmix._engines.normal_effects.settings import Settings
from skmix._engines.normal_effects.starting_values import StartingValues
from skmix._engines.quadrature.likelihood import Likelihood
from skmix._engines.quadrature.marquardt_search import MarquardtSearch

# Extra starts are screened with at most this many points in each dimension, and this
# many nodes in all.
_SCREENING_POINTS, _SCREENING_NODES = 7, 50


def find_maxima(
    likelihood: Likelihood,
    settings: Settings,
    starts: list[Parts],
    initial: StartingValues,
) -> list[NodeSearchResult]:
    """Return the highest local maximum, and then the others that were met."""
    searcher = NodeSearch if settings.marquardt is None else MarquardtSearch
    first = searcher(likelihood, settings).run(starts)
    require_finite(first.maximum.search.point, "where the search ended")
    if first.maximum.search.n_iter >= settings.max_iter:
        return [first]
    others = extra_starts(likelihood, first.maximum, initial)
    if not others:
        return [first]
    rough = screening_likelihood(likelihood)
    known, *new = screen(rough, [first.maximum.parts, *others])
    lowest = (
        max(found.value for found in [known, *new]) - CLOSE_MAXIMUM - SCREENING_ERROR
    )
    settings = replace(settings, expected_points=0)
    results = [first] + [
        searcher(copy(likelihood), settings).run([found.parts])
        for found in new
        if found.value > lowest
    ]
    return [results[k] for k in distinct([result.maximum for result in results])]


def extra_starts(
    likelihood: Likelihood, found: LocalMaximum, initial: StartingValues
) -> list[Parts]:
    """Return starts that may lead to other maxima; none if the data rule them out."""
    structure = found.structure
    if not structure.blocks:
        return []
    curvatures, counts = likelihood.group_curvatures(found.search.point)
    groups, starts = groups_per_effect(found, curvatures, counts), []
    if likelihood.response.has_dispersion and counts.sum() <= FEW_FOR_DISPERSION:
        starts.append(initial.mostly_effects(structure))
    if groups >= MANY_GROUPS and len(structure.blocks) == 1:
        return starts
    oblique = is_oblique(structure, initial.gram)
    if groups < MANY_GROUPS:
        starts.append(initial.without_effects(structure))
    if groups < MANY_GROUPS or oblique:
        wide = likelihood.regression_estimate(found.parts, initial.gram)
        starts.append(wide)
        if groups < FEW_GROUPS or oblique:
            starts += faces(structure, found.parts, wide)
    return starts


def screening_likelihood(likelihood: Likelihood) -> Likelihood:
    """Return a copy with few enough nodes to follow many starts."""
    rough = copy(likelihood)
    affordable = node_counts(likelihood.structure.dimension, _SCREENING_NODES)[-1]
    rough.n_points = min(likelihood.n_points, _SCREENING_POINTS, affordable)
    if likelihood.response.distribution.is_normal:
        rough.n_points = 1
    return rough
