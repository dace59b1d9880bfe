"""``import`` of an FMU that has modes of its own, or inputs that multiply its states."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from hybrid2fmu.formats.fmu.recovery.plant import NotRecoverable, PlantOptions, recovered
from hybrid2fmu.formats.foreign.account import Account
from hybrid2fmu.model import names
from hybrid2fmu.model.mode_outputs import ModeOutput
from hybrid2fmu.model.parameters import Parameter
from hybrid2fmu.model.signals import Signal
from hybrid2fmu.model.system import HybridModel

log = logging.getLogger(__name__)

Named = TypeVar("Named", Signal, Parameter, ModeOutput)


def explored_model(path: Path, options: PlantOptions, account: Account) -> HybridModel | None:
    """The FMU's model, if it has more than linearising at its start would give."""
    try:
        found = recovered(path, options)
    except NotRecoverable as refusal:
        log.warning("%s It is linearised at its start instead.", refusal)
        return None
    if found is None:
        return None
    model = found.model
    if not (model.has_own_events or model.parameters or (model.mode_outputs and model.switches)):
        return None
    for doubt in found.doubts:
        log.warning("%s: %s", path, doubt)
    log.warning("%s: The model takes and gives absolute signals, as the FMU does.", path)
    account.taken |= {label: {"file": str(path), "all": "as explored"} for label in model.modes}
    return model if model.switches else _with_identifiers(model)


def _with_identifiers(model: HybridModel) -> HybridModel:
    """As in any imported model without switches, exports have identifiers, event inputs and the output ``mode``."""

    def plain(port: Named) -> Named:
        return replace(port, fmu_name="", description=names.printable(port.fmu_name)) if port.fmu_name else port

    groups = {key: list(map(plain, getattr(model, key))) for key in ("inputs", "outputs", "parameters", "mode_outputs")}
    return model.replace(switches=None, when=None, **groups)
