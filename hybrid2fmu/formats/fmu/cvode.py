"""FMPy's CVode, set up for a Model Exchange instance."""

from collections.abc import Callable
from typing import Any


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

    return CVodeSolver(
        nx=description.numberOfContinuousStates,
        nz=description.numberOfEventIndicators,
        get_x=fmu.getContinuousStates,
        set_x=fmu.setContinuousStates,
        get_dx=counted,
        get_z=fmu.getEventIndicators,
        get_nominals=fmu.getNominalsOfContinuousStates,
        set_time=set_time,
        input=Input(fmu, description, None),
        startTime=0.0,
        relativeTolerance=tolerance,
        maxNumSteps=1_000_000,
    )
