"""Refusing a diffusion tensor that is not symmetric, or would let some gradient grow."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from amrmg.equations.term import Term
from amrmg.errors import InputError
from amrmg.kernels.tables import UNCOVERED
from amrmg.operators.pointwise import Given, Pointwise
from amrmg.spaces.grid import Floats

_ROUNDING = 1e-9


def require_tensor(rows: Sequence[Sequence[Term]], faces: Pointwise, given: Given) -> None:
    """On the faces across one axis that belong to uncovered cells."""
    size, terms = len(rows), [term for row in rows for term in row]
    for parts in zip(*(faces.in_chunks(term, given) for term in terms), strict=True):
        chunk = parts[0][0]
        counts = chunk.read(faces.storage.flags) & UNCOVERED > 0
        for term, (_, values) in zip(terms, parts, strict=True):
            term.like(term.form).checked(np.where(counts, values, 0.0), chunk.points)
        entries = np.reshape([np.where(counts, values, 0.0) for _, values in parts], (size, size, -1))
        for fault, is_faulty in _faults(entries / np.maximum(abs(entries).max(axis=(0, 1)), 1e-300)):
            if is_faulty.any():
                first = int(is_faulty.argmax())
                place = [
                    f"{axis} = {along[first]:.6g}" for axis, along in zip(terms[0].axes, chunk.points, strict=True)
                ]
                if any("t" in term.needs for term in terms):
                    place.append(f"t = {terms[0].scope.scalars['t']:.6g}")
                shown = [[float(f"{value:.6g}") for value in row] for row in entries[:, :, first]]
                raise InputError(f"{terms[0].name} must {fault}, but is {shown} at {', '.join(place)}")


def _faults(entries: Floats) -> list[tuple[str, Any]]:
    """A symmetric matrix has no negative eigenvalue if none of its principal minors is negative."""
    pairs = list(combinations(range(len(entries)), 2))
    minors = [entries[a, a] for a in range(len(entries))]
    minors += [entries[a, a] * entries[b, b] - entries[a, b] * entries[b, a] for a, b in pairs]
    if len(entries) == 3:
        minors.append((entries[0] * np.cross(entries[1], entries[2], axis=0)).sum(axis=0))
    return [
        ("be symmetric", (abs(entries - entries.swapaxes(0, 1)) > _ROUNDING).any(axis=(0, 1))),
        ("not be negative in any direction (indefinite)", np.min(minors, axis=0) < -_ROUNDING),
    ]
