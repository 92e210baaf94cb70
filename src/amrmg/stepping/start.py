"""The history and the clock that a run starts with: from the equations, or from a result file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from amrmg.errors import InputError
from amrmg.io.checkpoint import Checkpoint
from amrmg.solvers.nonlinear.engine import SystemEngine
from amrmg.stepping import inertia
from amrmg.stepping.clocks import Clock, ControlledClock, FixedClock
from amrmg.stepping.control import ErrorControl
from amrmg.stepping.history import Moment
from amrmg.stepping.implicit import ImplicitStep
from amrmg.stepping.options import Time
from amrmg.stepping.pacing import Pacer

_STEPS_AT_LEAST = 16


def initial_history(implicit: ImplicitStep, pacer: Pacer, time: Time) -> list[Moment]:
    equations, scalars = implicit.system.equations, implicit.system.scope.scalars
    times, terms = [time.start], {each.name: each.initial or each.exact for each in equations}
    if time.start_from_exact and time.step:
        if missing := [each.name for each in equations if each.exact is None]:
            raise InputError(f"time.start_from_exact needs equation.{missing[0]}.exact")
        times, terms = (
            [time.start - age * time.step for age in range(time.order + implicit.system.has_inertia)],
            {each.name: each.exact for each in equations},
        )
    history = []
    for at in times:
        scalars["t"] = at
        history.append(Moment(at, implicit.engine.initial_values(terms)))
    if implicit.system.has_inertia and len(history) == 1:
        rates = implicit.engine.sample({each.name: each.initial_rate for each in equations})
        size = (time.step or (time.end - time.start) / _STEPS_AT_LEAST) / 2**inertia.HALVINGS
        size = pacer.clear_size(implicit, history[0], size)
        history.append(inertia.earlier_moment(implicit, history[0], rates, size, is_fixed=time.step is not None))
        scalars["t"] = time.start
    return history


def first_clock(implicit: ImplicitStep, control: ErrorControl, time: Time, history: list[Moment]) -> Clock:
    is_short = implicit.system.has_inertia and not (time.start_from_exact and len(history) > time.order)
    if is_short and len(history) < 2:
        raise InputError("an equation with inertia can restart only from its own run, with the same time.step")
    if time.step is not None and is_short:
        return FixedClock(time.step, history[0].time, 0, inertia.HALVINGS)
    if time.step is not None:
        return FixedClock.starting(time, time.step, history)
    clock = control.clock_at(implicit, history[0], 0.0)
    control.restart(implicit, clock, history)
    return clock


def restarted_at(clock: Clock, time: float) -> Clock:
    """The clock for a step that is cut short to end at `time`."""
    return replace(clock, origin=time, count=-1, halvings=0) if isinstance(clock, FixedClock) else clock


def history_key(unknown: str, age: int) -> str:
    return f"{unknown} {age}"


def state_to_store(time: float, history: Sequence[Moment], clock: Clock, counts: Mapping[str, int]) -> dict[str, Any]:
    kind = "fixed_clock" if isinstance(clock, FixedClock) else "controlled_clock"
    return {
        "time": time,
        "history_times": [moment.time for moment in history],
        kind: asdict(clock),
        "counts": dict(counts),
    }


def stored_clock(checkpoint: Checkpoint, names: Sequence[str], time: Time) -> Clock | None:
    """None if the file is steady, or if the way of stepping has been changed."""
    state, has_same_unknowns = checkpoint.state, list(checkpoint.fields) == list(names)
    if time.step is None and "controlled_clock" in state and has_same_unknowns:
        stored = dict(state["controlled_clock"])
        if stored.pop("scales", None) is not None:  # format 1 has no extremes
            fields = checkpoint.fields.values()
            stored |= {"least": [each.min() for each in fields], "most": [each.max() for each in fields], "taken": 1}
        return ControlledClock(**stored)
    if time.step is not None and state.get("fixed_clock", {}).get("step") == time.step:
        parts = state["fixed_clock"].get("parts")
        if parts is None or has_same_unknowns:
            return FixedClock(**state["fixed_clock"] | {"parts": parts and ControlledClock(**parts)})
    return None


def stored_time(checkpoint: Checkpoint, time: Time) -> float:
    """That of the file's own fields. A steady result serves as the initial values."""
    at = float(checkpoint.state.get("time", time.start))
    if not time.start - 1e-12 * abs(time.start) <= at <= time.end + 1e-12 * abs(time.end):
        limit = f"past time.end = {time.end:g}" if at > time.end else f"before time.start = {time.start:g}"
        raise InputError(f"cannot restart from {checkpoint.path}: it is at t = {at:g}, {limit}")
    return at


def stored_history(engine: SystemEngine, checkpoint: Checkpoint) -> list[Moment]:
    names = engine.system.names
    return [
        Moment(at, [engine.arrays_of(checkpoint.history[history_key(name, age)]) for name in names])
        for age, at in enumerate(checkpoint.state["history_times"])
    ]


def stored_moment(engine: SystemEngine, checkpoint: Checkpoint, at: float) -> Moment:
    """The file's own fields, for a new start-up: its history may lie far too close together for another clock."""
    return Moment(at, [engine.arrays_of(checkpoint.fields[name]) for name in engine.system.names])
