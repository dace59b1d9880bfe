"""Steps of E x' = A x + B u with u held, for models too large for a dense exponential."""

from hybrid2fmu import limits
from hybrid2fmu.model.system import HybridModel

TOLERANCE = 1e-8


def is_large(model: HybridModel) -> bool:
    """Whether ``model`` is simulated and exported in sparse form."""
    return model.size > limits.DENSE_STATES
