"""What is kept of each problem, and how two records differ."""

import hashlib
import warnings

import numpy as np

import amrmg

# Figures that agree this closely differ only by the solver's tolerance.
_CLOSE = 1e-7


def _of_field(field):
    digest = hashlib.sha256()
    for level in field.mesh.levels:
        for patch in level.local_patches:
            digest.update(field[patch][field.uncovered(patch) & field.active(patch)].tobytes())
    return {"bits": digest.hexdigest()[:16], "figures": [field.min(), field.max(), field.integral()]}


def _of_outcome(outcome):
    if isinstance(outcome, amrmg.Field):
        return {"fields": [_of_field(outcome)]}
    kept = {key: getattr(outcome, key) for key in ("status", "cycles", "steps", "method", "warnings", "residuals")}
    return kept | {"cells": outcome.solution.mesh.cells, "fields": [*map(_of_field, outcome.fields.values())]}


def record(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", amrmg.ResultWarning)
        try:
            return [*map(_of_outcome, problem())]
        except amrmg.ConvergenceError as failure:
            return [_of_outcome(failure.result) | {"error": str(failure)}]
        except amrmg.InputError as refusal:
            return [{"error": str(refusal), "fields": []}]


def differences(old, new):
    """In words; none if the records are the same to the last bit."""
    found = [] if len(old) == len(new) else [f"{len(old)} outcomes became {len(new)}"]
    for before, after in zip(old, new, strict=False):
        for key in ("error", "status", "cycles", "steps", "cells", "method", "warnings"):
            if before.get(key) != after.get(key):
                found.append(f"{key} {before.get(key)!r} became {after.get(key)!r}")
        for was, now in zip(before["fields"], after["fields"], strict=False):
            if was["bits"] != now["bits"]:
                size = np.abs(was["figures"]).max() or 1.0
                change = np.abs(np.subtract(now["figures"], was["figures"])).max() / size
                found.append("other bits" if change <= _CLOSE else f"values moved by {change:.1e} of their size")
        if not np.array_equal(before.get("residuals") or [], after.get("residuals") or [], equal_nan=True):
            found.append("other residuals")
    return list(dict.fromkeys(found))
