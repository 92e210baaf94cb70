"""Finding jumps of the diffusion near walls and coarse-fine faces, where no polynomial may reach across them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from amrmg.fields.grid import Floats

# Neighbouring values that differ by this factor are a jump wherever they are.
STEEP = 4.0
# A smaller change is one if it exceeds this fraction and is STEEP times any other change nearby.
NOTICEABLE = 0.01


def stands_out(change: Floats, usual: Floats) -> NDArray[np.bool_]:
    """Whether a change of the logarithm is a jump, next to the `usual` one nearby."""
    return np.asarray((change > np.log(STEEP)) | (change > STEEP * usual + NOTICEABLE))


def is_gentle(values: Floats) -> bool:
    """Whether neighbours along the last axis differ too little for any jump."""
    before, after = values[..., :-1], values[..., 1:]
    return bool((after <= (1 + NOTICEABLE) * before).all() and (before <= (1 + NOTICEABLE) * after).all())


def logarithm(values: Floats) -> Floats:
    return np.log(np.maximum(values, np.finfo(np.float64).tiny))


def jumps_between(logs: Floats) -> NDArray[np.bool_]:
    """For logarithms at consecutive cells along the last axis, whether each neighbouring pair straddles a jump."""
    change = abs(np.diff(logs))
    # Lines are short and many, so this goes along them and not line by line.
    largest = runner_up = np.zeros(change.shape[:-1])
    for entry in np.moveaxis(change, -1, 0):
        largest, runner_up = np.maximum(largest, entry), np.maximum(runner_up, np.minimum(largest, entry))
    return stands_out(change, runner_up[..., None])
