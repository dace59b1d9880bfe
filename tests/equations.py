"""Make another tool's FMU from a few equations in C. That takes a fraction of the time that OpenModelica takes."""

import re
import subprocess
import zipfile
from pathlib import Path

import fmpy

HEADERS = Path(fmpy.__file__).parent / "c-code"
SOURCE = Path(__file__).with_suffix(".c")


def plant_fmu(
    path, compiler, inputs, outputs, starts, equations, event="", indicators=0, kinds=("me",), parameters=None, flags=""
):
    """``inputs`` and ``outputs`` give each port's XML attributes, after its type if that is not Float64.

    The ``equations`` set dx[k], the outputs and z[k] from x[k], the inputs and ``time``. They and the ``event`` may use
    the variable ``on``, which keeps its value between events. ``parameters`` are given like the inputs, and ``flags``
    are attributes of Model Exchange.
    """
    ports = [(name, "input", text) for name, text in inputs.items()]
    ports += [(name, "output", text) for name, text in outputs.items()]
    ports += [(name, "parameter", f'{text} variability="fixed"') for name, text in (parameters or {}).items()]
    first, size = 2 + len(ports), len(starts)
    variables, values = ['<Float64 name="time" valueReference="0" causality="independent"/>'], [0, 0]
    for reference, (name, causality, text) in enumerate(ports, 2):
        kind, text = re.fullmatch(r"(Boolean|Int32|Float32)? ?(.*)", text).groups()
        start = re.search(r'start="(.*?)"', text)
        text += ' start="0"' if causality == "input" and not start else ""
        variables.append(
            f'<{kind or "Float64"} name="{name}" valueReference="{reference}" causality="{causality}" {text}/>'
        )
        values.append(start[1].replace("false", "0").replace("true", "1") if start else 0)
    structure = [f'<Output valueReference="{2 + len(inputs) + k}"/>' for k in range(len(outputs))]
    for k, start in enumerate(starts):
        variables.append(f'<Float64 name="x[{k + 1}]" valueReference="{first + k}" initial="exact" start="{start}"/>')
        variables.append(
            f'<Float64 name="der(x[{k + 1}])" valueReference="{first + size + k}" derivative="{first + k}"/>'
        )
        structure.append(f'<ContinuousStateDerivative valueReference="{first + size + k}"/>')
    for k in range(first + 2 * size, first + 2 * size + indicators):
        variables.append(f'<Float64 name="z{k}" valueReference="{k}"/>')
        structure.append(f'<EventIndicator valueReference="{k}"/>')
    names = {"time": 0, "on": 1} | {name: reference for reference, (name, _, _) in enumerate(ports, 2)}

    def function(head, body):
        body = re.sub(r"\b\w+\b", lambda word: f"v[{names[word[0]]}]" if word[0] in names else word[0], body)
        return f"static void {head} {{ double *x = v + X, *dx = v + DX; {body} }}\n"

    sizes = {"COUNT": first + 2 * size + indicators, "STATES": size, "INDICATORS": indicators, "X": first}
    sizes |= {"DX": first + size, "STARTS": f"{{{', '.join(map(str, [*values, *starts]))}}}"}
    sizes["ONLY_ONCE"] = int("OnlyOnce" in flags)
    header = "".join(f"#define {key} {value}\n" for key, value in sizes.items())
    header += function("equations(double *v, double *z)", equations) + function("event(double *v)", event)
    interfaces = {
        "me": f'<ModelExchange modelIdentifier="plant" {flags}/>',
        "cs": '<CoSimulation modelIdentifier="plant" canHandleVariableCommunicationStepSize="true"/>',
    }
    description = (
        f'<fmiModelDescription fmiVersion="3.0" modelName="{path.stem}" instantiationToken="t">'
        f"{''.join(interfaces[kind] for kind in kinds)}<ModelVariables>{''.join(variables)}</ModelVariables>"
        f"<ModelStructure>{''.join(structure)}</ModelStructure></fmiModelDescription>"
    )
    return _packed(path, compiler, header, description)


def _packed(path, compiler, header, description):
    """Every function that equations.c lacks does nothing."""
    (folder := path.with_suffix(".sources")).mkdir(exist_ok=True)
    (folder / "equations.h").write_text(header)
    functions = set(re.findall(r"FMI3_Export \w+ +(fmi3\w+);", (HEADERS / "fmi3Functions.h").read_text()))
    functions -= {*re.findall(r" (fmi3\w+)\(", SOURCE.read_text())}
    functions -= {f"fmi3{verb}{kind}" for verb in ("Get", "Set") for kind in ("Float64", "Float32", "Int32", "Boolean")}
    (folder / "idle.c").write_text("".join(f"int {name}(void) {{ return 0; }}\n" for name in functions))
    flags = ["-shared", "-fPIC", f"-I{HEADERS}", f"-I{folder}"]
    subprocess.run([compiler, *flags, SOURCE, folder / "idle.c", "-lm", "-o", folder / "plant.so"], check=True)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", description)
        archive.write(folder / "plant.so", f"binaries/{fmpy.platform_tuple}/plant{fmpy.sharedLibraryExtension}")
    return path


def wall(path, compiler, inputs, heat, ambient="293.15", more="", starts=(), output="T_hot", unit="K", **options):
    """Four layers between a source of ``heat`` and the ``ambient``. Their steady resistance is 0.8 K/W."""
    equations = f"""
        dx[0] = ({heat} + 10 * (x[1] - x[0])) / 50;
        for (int k = 1; k < 3; k++) dx[k] = (x[k - 1] - 2 * x[k] + x[k + 1]) / 5;
        dx[3] = (10 * (x[2] - x[3]) + 2 * ({ambient} - x[3])) / 50;
        {output} = x[0]; {more}"""
    return plant_fmu(path, compiler, inputs, {output: f'unit="{unit}"'}, [*[293.15] * 4, *starts], equations, **options)
