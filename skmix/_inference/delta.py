"""Tables of any smooth function of a fit's parameters, by the delta method."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtri

from skmix._model.fitted import Parameters
from skmix._solvers.differences import derivative
from skmix._utils.linalg import square_root
from skmix._utils.typing import Floats
from skmix.families._links import Link

# The step of the differences, in standard errors.
_STEP = 1e-4


@np.errstate(all="ignore")
def delta_table(
    function: Callable[[Floats], Floats],
    parameters: Parameters,
    link: Link,
    alpha: float,
) -> dict[str, Floats]:
    """Return a table's columns, with intervals that are symmetric under a link."""

    def at(direction: Floats, move: float) -> Floats:
        return function(parameters.values + move * direction)

    estimate = function(parameters.values)
    directions = square_root(np.nan_to_num(parameters.covariance)).T
    squares = (derivative(partial(at, each), _STEP) ** 2 for each in directions)
    se = np.sqrt(sum(squares, np.zeros_like(estimate)))
    centre = link.predictor(estimate)
    reach = np.nan_to_num(-ndtri(alpha / 2) * se / link.derivatives(centre)[0])
    lower, upper = (link.mean(centre + side * reach) for side in (-1, 1))
    df = np.full_like(se, np.inf)
    return {"estimate": estimate, "se": se, "df": df, "lower": lower, "upper": upper}
