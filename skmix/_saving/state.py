"""An estimator's pickled state: its arguments, its fitted model and a format number."""

from collections.abc import Callable
from typing import Any

from skmix._saving import format1, format2
from skmix._saving.schema import flatten, rebuild

FORMAT = 3

# Entry n rewrites a flattened state of format n as format n + 1.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {
    1: format1.convert,
    2: format2.convert,
}
_FORMAT_KEY = "_skmix_format"


def dump_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """Flatten the fitted model among an estimator's attributes."""
    return attributes | {
        "_fit_record": flatten(attributes.get("_fit_record")),
        _FORMAT_KEY: FORMAT,
    }


def load_state(state: dict[str, Any]) -> dict[str, Any]:
    """Rebuild those attributes from a state of any earlier format."""
    state = dict(state)
    version = state.pop(_FORMAT_KEY)
    if version > FORMAT:
        raise ValueError(
            f"This model was saved in format {version}, and this release of skmix "
            f"reads formats up to {FORMAT}. Upgrade skmix to open it."
        )
    for older in range(version, FORMAT):
        state = _MIGRATIONS[older](state)
    return state | {"_fit_record": rebuild(state.get("_fit_record"))}
