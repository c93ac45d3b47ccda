"""Results as data frames."""

from typing import TYPE_CHECKING, Any

from skmix._model.fitted import FittedModel

if TYPE_CHECKING:
    import pandas as pd


def as_frame(fitted: FittedModel, data: Any, index: Any = None) -> "pd.DataFrame":
    """Return a table. A classifier's names the event in its top left corner."""
    import pandas as pd

    table = pd.DataFrame(data, index=index)
    if event := fitted.columns.event:
        table.columns.name = f"P({event})"
    return table
