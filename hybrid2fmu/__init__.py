"""Certified reduction of linear hybrid models, exported as FMUs and verified by co-simulation.

    model = hybrid2fmu.load("oven.toml")
    reduction = hybrid2fmu.reduce(model, order=4)
    hybrid2fmu.export(model, "original.fmu")
    hybrid2fmu.export(reduction.model, "reduced.fmu")
    verdict = hybrid2fmu.verify("original.fmu", "reduced.fmu")

The names in ``__all__`` are the public API. Each is imported on first use, so ``--help`` stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hybrid2fmu.version import __version__

if TYPE_CHECKING:
    from hybrid2fmu.certificate.check import check
    from hybrid2fmu.certificate.contents import Certificate
    from hybrid2fmu.errors import CertificationError, CheckError, Hybrid2FmuError, InputError
    from hybrid2fmu.exporters.backends import export
    from hybrid2fmu.formats.importing import import_model
    from hybrid2fmu.formats.native.certificate_file import load_certificate, save_certificate
    from hybrid2fmu.formats.native.model_file import load
    from hybrid2fmu.formats.native.model_writer import save
    from hybrid2fmu.formats.objects import from_state_space, to_control, to_scipy
    from hybrid2fmu.formats.tables.scenario_file import load_scenario, save_scenario
    from hybrid2fmu.model.mode import Mode
    from hybrid2fmu.model.mode_outputs import ModeOutput
    from hybrid2fmu.model.parameters import Parameter
    from hybrid2fmu.model.record import ReductionRecord
    from hybrid2fmu.model.scenario import Scenario
    from hybrid2fmu.model.signals import Signal
    from hybrid2fmu.model.switches import Switch
    from hybrid2fmu.model.system import HybridModel
    from hybrid2fmu.model.transitions import Transition
    from hybrid2fmu.reduction.api import reduce
    from hybrid2fmu.reduction.inspection import inspect
    from hybrid2fmu.reduction.result import Reduction
    from hybrid2fmu.report.files import write_report
    from hybrid2fmu.report.junit import write_junit
    from hybrid2fmu.simulation.simulator import Trajectory, simulate
    from hybrid2fmu.verification.setup.results import ScenarioResult
    from hybrid2fmu.verification.verdict import Verification
    from hybrid2fmu.verification.verifying import assert_verified, verify

_HOMES = {
    "certificate.contents": "Certificate",
    "errors": "CertificationError CheckError Hybrid2FmuError InputError",
    "exporters.backends": "export",
    "formats.native.certificate_file": "load_certificate save_certificate",
    "formats.importing": "import_model",
    "formats.native.model_file": "load",
    "formats.native.model_writer": "save",
    "formats.objects": "from_state_space to_control to_scipy",
    "formats.tables.scenario_file": "load_scenario save_scenario",
    "model.mode": "Mode",
    "model.system": "HybridModel",
    "model.parameters": "Parameter",
    "model.mode_outputs": "ModeOutput",
    "model.signals": "Signal",
    "model.switches": "Switch",
    "model.transitions": "Transition",
    "model.record": "ReductionRecord",
    "certificate.check": "check",
    "reduction.inspection": "inspect",
    "reduction.api": "reduce",
    "reduction.result": "Reduction",
    "report.files": "write_report",
    "report.junit": "write_junit",
    "model.scenario": "Scenario",
    "simulation.simulator": "Trajectory simulate",
    "verification.setup.results": "ScenarioResult",
    "verification.verdict": "Verification",
    "verification.verifying": "assert_verified verify",
}

__all__ = [
    "Certificate",
    "CertificationError",
    "CheckError",
    "Hybrid2FmuError",
    "HybridModel",
    "InputError",
    "Mode",
    "ModeOutput",
    "Parameter",
    "Reduction",
    "ReductionRecord",
    "Scenario",
    "ScenarioResult",
    "Signal",
    "Switch",
    "Trajectory",
    "Transition",
    "Verification",
    "__version__",
    "assert_verified",
    "check",
    "export",
    "from_state_space",
    "import_model",
    "inspect",
    "load",
    "load_certificate",
    "load_scenario",
    "reduce",
    "save",
    "save_certificate",
    "save_scenario",
    "simulate",
    "to_control",
    "to_scipy",
    "verify",
    "write_junit",
    "write_report",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
