"""Huge finite masks. Where every path has to take one, rounding swamps all other scores.

On the host such a result raises an error. On a GPU that would stall the device, so it becomes NaN.
"""

from __future__ import annotations

import warnings

import numpy as np
import torch
from numpy.typing import NDArray

# By the dtype in which scores are added. A loss of this size is rounded by a few hundredths.
LARGEST_FORCED_LOSS = {torch.float32: 2e6, torch.float64: 2e13}


def report_swamped(
    is_swamped: NDArray[np.bool_], total: NDArray[np.float64], unit: str, only_warn: bool
) -> None:
    """Raises ValueError for the first track or item that is swamped. `total` is its score.

    The gradient of log Z gets `only_warn`, since it is still right where one path stands alone.
    """
    if not is_swamped.any():
        return
    number = is_swamped.argmax()
    message = (
        f"{unit} {number} scores {total[number]:.3g} whatever is chosen, so rounding swamps its "
        "other scores. To mask a score use -inf, not a huge finite number, and to leave out "
        "padding use lengths"
    )
    if not only_warn:
        raise ValueError(message)
    warnings.warn(f"the gradient of log Z may be wrong: {message}", RuntimeWarning, stacklevel=2)
