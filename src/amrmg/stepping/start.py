"""The history and the clock that a run starts with: from the equations, or from a result file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from amrmg.errors import InputError
from amrmg.io.checkpoint import Checkpoint
from amrmg.operators.composite import field_arrays
from amrmg.solvers.nonlinear.engine import NonlinearEngine
from amrmg.stepping.clocks import ControlledClock, FixedClock, first_size
from amrmg.stepping.history import Moment
from amrmg.stepping.implicit import ImplicitStep
from amrmg.stepping.options import Time

Clock = FixedClock | ControlledClock


def initial_history(implicit: ImplicitStep, time: Time) -> list[Moment]:
    equations, scalars = implicit.system.equations, implicit.system.scope.scalars
    times, terms = [time.start], {each.name: each.initial or each.exact for each in equations}
    if time.start_from_exact and time.step:
        if missing := [each.name for each in equations if each.exact is None]:
            raise InputError(f"time.start_from_exact needs equation.{missing[0]}.exact")
        times, terms = (
            [time.start - age * time.step for age in range(time.order)],
            {each.name: each.exact for each in equations},
        )
    history = []
    for at in times:
        scalars["t"] = at
        history.append(Moment(at, implicit.engine.sample(terms)))
    return history


def first_clock(implicit: ImplicitStep, time: Time, moment: Moment) -> Clock:
    if time.step is not None:
        return FixedClock.starting(time, time.step, moment.time)
    sizes = implicit.engine.jacobian.sizes(moment.values)
    return ControlledClock(first_size(time, sizes, implicit.speeds(moment)), sizes.tolist())


def restarted_at(clock: Clock, time: float) -> Clock:
    """The clock for a step that is cut short to end at `time`."""
    return FixedClock(clock.step, time, -1) if isinstance(clock, FixedClock) else clock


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


def stored_history(engine: NonlinearEngine, checkpoint: Checkpoint, time: Time) -> tuple[list[Moment], float]:
    """The moments, and the time of the file's own fields. A steady result serves as the initial values."""
    names, state = engine.system.names, checkpoint.state
    checkpoint.require(names)
    if "history_times" not in state:
        return [
            Moment(time.start, [field_arrays(checkpoint.fields[name], engine.storage) for name in names])
        ], time.start
    if state["time"] > time.end + 1e-12 * abs(time.end):
        raise InputError(
            f"cannot restart from {checkpoint.path}: it is at t = {state['time']:g}, past time.end = {time.end:g}"
        )
    return [
        Moment(at, [field_arrays(checkpoint.history[history_key(name, age)], engine.storage) for name in names])
        for age, at in enumerate(state["history_times"])
    ], state["time"]


def stored_clock(implicit: ImplicitStep, time: Time, moment: Moment, checkpoint: Checkpoint) -> Clock:
    """The file's own clock, unless the way of stepping has been changed."""
    state = checkpoint.state
    if time.step is None and "controlled_clock" in state and list(checkpoint.fields) == list(implicit.system.names):
        return ControlledClock(**state["controlled_clock"])
    if time.step is not None and state.get("fixed_clock", {}).get("step") == time.step:
        return FixedClock(**state["fixed_clock"])
    if time.step is not None and len(state.get("history_times", ())) >= time.order:
        return FixedClock(time.step, moment.time)
    return first_clock(implicit, time, moment)
