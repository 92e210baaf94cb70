"""summary.json."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from amrmg.io.atomic import replacing
from amrmg.parallel.communicator import Communicator


def write_summary(path: Path, summary: Mapping[str, Any], comm: Communicator) -> None:
    """Write rank 0's `summary` as strict JSON, in which NaN and infinity are null. Collective."""

    def write(temporary: Path) -> None:
        with temporary.open("w", encoding="utf-8") as file:
            file.write(json.dumps(_plain(summary), indent=2, allow_nan=False) + "\n")
            file.flush()
            os.fsync(file.fileno())

    with replacing(path, comm) as temporary:
        comm.on_root(lambda: write(temporary))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
