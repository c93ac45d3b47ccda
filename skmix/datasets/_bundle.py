"""Packing columns as scikit-learn's loaders do."""

from typing import Any

import numpy as np


def pack(
    features: dict[str, np.ndarray], target: np.ndarray, name: str, as_frame: bool
) -> tuple[Any, Any]:
    """Return X and y, as arrays or as a pandas DataFrame and Series."""
    if not as_frame:
        return np.column_stack(list(features.values())).astype(float), target
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("as_frame=True needs pandas: pip install pandas") from error
    return pd.DataFrame(features), pd.Series(target, name=name)
