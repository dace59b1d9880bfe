"""FMPy's CVode, set up for a Model Exchange instance."""

from collections.abc import Callable
from typing import Any

PLANT_TOLERANCE = 1e-8
"""For a plant that need not be linear. Its own algebraic solver may be too coarse for any less."""
_PAST_A_ROOT = (1e-7, 1e-5, 1e-3)
"""Shares of the step."""


def cvode_for(
    fmu: Any, description: Any, tolerance: float, set_time: Callable[[float], None], count: Callable[[], None]
) -> Any:
    """A solver that stands at its own time 0. It calls ``count`` each time that it asks for the derivatives."""
    from fmpy.simulation import Input
    from fmpy.sundials import CVodeSolver

    get_derivatives = getattr(fmu, "getContinuousStateDerivatives", None) or fmu.getDerivatives

    def counted(values: Any, size: int) -> None:
        count()
        get_derivatives(values, size)

    def nominals(values: Any, size: int) -> None:
        fmu.getNominalsOfContinuousStates(values, size)
        for index in range(size):  # FMI asks for positive ones, and with any other the solver cannot start.
            values[index] = values[index] if values[index] > 0 else 1.0

    return CVodeSolver(
        nx=description.numberOfContinuousStates,
        nz=description.numberOfEventIndicators,
        get_x=fmu.getContinuousStates,
        set_x=fmu.setContinuousStates,
        get_dx=counted,
        get_z=fmu.getEventIndicators,
        get_nominals=nominals,
        set_time=set_time,
        input=Input(fmu, description, None),
        startTime=0.0,
        relativeTolerance=tolerance,
        maxNumSteps=1_000_000,
    )


def step_to_event(solver: Any, goal: float, has_crossed: Callable[[], bool]) -> float:
    """Integrate up to the time ``goal``, or to where an event indicator has its new sign. Return that time.

    On the root itself, round-off decides the sign, and the FMU may miss the event. So this goes a little past.
    """
    has_root, _, done = solver.step(0.0, goal)
    for share in _PAST_A_ROOT if has_root else ():
        if done < goal:
            solver.reset(done)
            done = solver.step(0.0, min(goal, done + share * goal))[2]
        if has_crossed():
            break
    return float(done)
