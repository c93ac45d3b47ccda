"""Packing columns as scikit-learn's loaders do."""

from typing import Any

import numpy as np


def pack(
    features: dict[str, np.ndarray], target: np.ndarray, name: str, as_frame: bool
) -> tuple[Any, Any]:
    """Return X and y, as arrays or as a pandas DataFrame and Series."""
    if not as_frame:
        X = np.column_stack(list(features.values()))
        return X if X.dtype == object else X.astype(float), target
    import pandas as pd

    return pd.DataFrame(features), pd.Series(target, name=name)
