"""How far an answer may be from the truth, given what the solver promises. Errors are shares of the unknown's size."""

import math

SOLVER_RTOL = 1e-10  # the default
ROUND_OFF = 16 * math.ulp(1.0)  # the floor at which a solve may end as "round_off"
# A residual bounds the error only through the condition number. However large that is, a user would call more wrong.
WORST_SOLVER_ERROR = 1e-4
PARTS_ERROR = 1e-4  # the default time.rtol, which controls the parts of a fixed step
# The adaptive loop holds an estimate to the tolerance, and an estimate may be somewhat low.
ESTIMATE_MARGIN = 1.5


def solver_error(problem, answer, offset=0):
    """What the iterations leave, against the exact solution of the discrete equations."""
    grid = problem.grid
    longest = max(map(grid.length, range(grid.dimension)))
    condition = 4 * problem.contrast * (longest / answer.finest_spacing) ** 2
    # The solve that finds the values on open walls stops at a hundredth of the mesh's error.
    at_walls = problem.has("free space") * 1e-2 * (answer.finest_spacing / longest) ** 2
    return at_walls + min(condition * (SOLVER_RTOL + ROUND_OFF * abs(offset)), WORST_SOLVER_ERROR)


def step_error(problem, answer):
    """Each controlled step may add its tolerance, and these problems do not amplify errors."""
    return answer.steps * problem.time["rtol"] if problem.has("controlled steps") else 0.0


def mesh_error(problem):
    """Of a steady adaptive solve. This one is absolute."""
    return ESTIMATE_MARGIN * problem.adapt["tolerance"] if problem.has("adaptive") else 0.0
