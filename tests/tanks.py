"""Pack tanks.c as an FMU from another tool."""

import re
import subprocess
import zipfile
from pathlib import Path

import fmpy

HEADERS = Path(fmpy.__file__).parent / "c-code"
_DESCRIPTION = """<fmiModelDescription fmiVersion="3.0" modelName="tanks" instantiationToken="t">
<{kind} modelIdentifier="tanks" providesDirectionalDerivatives="{exact}" {more}/>
<DefaultExperiment stopTime="10"/>
<ModelVariables>
<Float64 name="time" valueReference="0" causality="independent"/>
<Float64 name="tank.level" valueReference="1" {start}><Dimension start="2"/></Float64>
<Float64 name="der(tank.level)" valueReference="3" derivative="1"><Dimension start="2"/></Float64>
<Float64 name="feed" valueReference="5" causality="input" variability="{variability}" start="1 0">
<Dimension start="2"/><Alias name="pump.q"/></Float64>
<Float64 name="sensor.y" valueReference="7" causality="output"><Alias name="gauge"/></Float64>
<Float64 name="k" valueReference="8" causality="parameter" variability="tunable" start="1"/>
<Boolean name="valve" valueReference="9" causality="input" variability="discrete" start="false"/>
</ModelVariables>
<ModelStructure><Output valueReference="7"/>{states}</ModelStructure>
</fmiModelDescription>"""


def tanks(folder, compiler, kind="ModelExchange", exact=False, fault=0, states="settable", variability="continuous"):
    """``states`` may also be "calculated" or "hidden". Every function that tanks.c lacks does nothing."""
    source, library = Path(__file__).with_suffix(".c"), folder / "tanks.so"
    functions = set(re.findall(r"FMI3_Export \w+ +(fmi3\w+);", (HEADERS / "fmi3Functions.h").read_text()))
    idle = (f"int {name}(void) {{ return 0; }}\n" for name in functions if f" {name}(" not in source.read_text())
    (folder / "idle.c").write_text("".join(idle))
    flags = ["-shared", "-fPIC", f"-I{HEADERS}", f"-DFAULT={fault}"]
    subprocess.run([compiler, *flags, source, folder / "idle.c", "-o", library], check=True)
    description = _DESCRIPTION.format(
        kind=kind,
        variability=variability,
        exact=str(exact).lower(),
        more='canHandleVariableCommunicationStepSize="true"' * (kind == "CoSimulation"),
        start='initial="exact" start="1 1"' if states == "settable" else "",
        states='<ContinuousStateDerivative valueReference="3"/>' * (states != "hidden"),
    )
    with zipfile.ZipFile(folder / "tanks.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", description)
        archive.write(library, f"binaries/{fmpy.platform_tuple}/tanks{fmpy.sharedLibraryExtension}")
    return folder / "tanks.fmu"
