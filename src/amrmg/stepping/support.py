"""What suits a run in time, and what cannot be combined in one. Each of those is refused by name, or warned of."""

from __future__ import annotations

from amrmg.adapt.options import Adapt
from amrmg.equations.system import System
from amrmg.equations.terms import refuse_on_faces
from amrmg.errors import InputError
from amrmg.expressions.bounds import bounds
from amrmg.geometry.domain import Domain, refuse_nodes
from amrmg.options import Options
from amrmg.stepping.options import Time, UsualOrder


def suitable_order(system: System, time: Time) -> int:
    """Kinetics carry each step's error on, as a shift in time, so they need few steps of small error: a high order.

    Above order 2, convection and waves can be unstable, also waves written with a constraint. A latent heat is too
    rough to gain anything.
    """
    is_kinetic = system.is_local and not system.is_linear and not system.enthalpies
    travels = system.has_inertia or not all(system.evolves) or any(terms.velocity for terms in system.equations)
    is_free = isinstance(time.order, UsualOrder) and time.step is None
    return 3 if is_free and is_kinetic and not travels else int(time.order)


def require_steppable(system: System, domain: Domain, time: Time, adapt: Adapt | None, options: Options) -> None:
    if system.has_inertia and time.order > 2:
        raise InputError(f"time.order must be 1 or 2 with an inertia, since {time.order} would let waves grow")
    if time.coarse_steps:
        refuse_nodes(domain, "time.coarse_steps")
        refuse_on_faces(system.equations, "time.coarse_steps")
        options.require_second_order("time.coarse_steps")
    if time.estimate_error:
        refuse_nodes(domain, "time.estimate_error")
    if time.coarse_steps and adapt:
        raise InputError("time.coarse_steps freezes the fine detail, so the mesh cannot adapt")
    if adapt:
        refuse_nodes(domain, "adapt, or a tolerance,")
        options.require_second_order("adapt in a time-dependent problem")
        if adapt.truncation_tolerance is not None:
            raise InputError("adapt.truncation_tolerance is for steady problems; in time, give tolerance or indicator")


def leaking_walls(system: System, domain: Domain) -> list[str]:
    """Fourth order is not conservative, so where walls hold back a flow, its error builds up for ever."""
    box = dict(zip(domain.axes, zip(domain.lower, domain.upper, strict=True), strict=True))
    return [
        f"{wall.name} holds back a flow, but solver.order = 4 does not conserve the integral of {terms.name} there, "
        "so its error grows with time; order 2 conserves it"
        for terms in system.equations
        for wall in terms.walls.values()
        if system.fourth_order and terms.velocity and bounds(wall.value.form * wall.derivative.form, box)[0] < 0
    ]
