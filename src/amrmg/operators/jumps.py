"""Finding jumps of the diffusion near walls and coarse-fine faces, where no polynomial may reach across them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from amrmg.fields.grid import Floats

# Neighbouring values that differ by this factor are a jump wherever they are.
STEEP = 4.0
# A smaller change is one if it exceeds this fraction and is STEEP times any other change nearby.
_NOTICEABLE = 0.01


def logarithm(values: Floats) -> Floats:
    return np.log(np.maximum(values, np.finfo(np.float64).tiny))


def jumps_between(logs: Floats) -> NDArray[np.bool_]:
    """For logarithms at consecutive cells along the last axis, whether each neighbouring pair straddles a jump."""
    change = abs(np.diff(logs))
    runner_up = np.partition(change, -2)[..., -2:-1]
    return np.asarray((change > np.log(STEEP)) | (change > STEEP * runner_up + _NOTICEABLE))
