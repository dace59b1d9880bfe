"""Dymola's linearisations, and other files with its ``nx`` and ``ABCD`` layout."""

from itertools import zip_longest

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.variables import NOTE, Text, Variables, is_numeric, system_blocks
from hybrid2fmu.model.matrices import as_matrix, dense


def _lines(text: object, transposed: bool = False) -> list[str]:
    """Dymola ends each line with a zero, and may store the character matrix by columns."""
    rows = list(text.rows) if isinstance(text, Text) else []
    if transposed:
        rows = ["".join(column) for column in zip_longest(*rows, fillvalue=" ")]
    return [row.split("\0")[0].strip() for row in rows]


def unpack(variables: Variables) -> Variables:
    """A, B, C, D and the names, if the file has this layout; else the variables as they are."""
    header = _lines(variables.get("Aclass"))
    if "Atrajectory" in header[:1] + _lines(variables.get("Aclass"), transposed=True)[:1]:
        raise InputError(
            "this is a Dymola or OpenModelica result file (a trajectory), not a linear model. Run linearizeModel "
            "in Dymola and give dslin.mat, or linearize in OpenModelica and give linearized_model.mo."
        )
    spelt = {name.lower(): value for name, value in variables.items()}
    if not (is_numeric(spelt.get("nx")) and is_numeric(spelt.get("abcd"))):
        return variables
    transposed = "binTrans" in header
    system, count = dense(as_matrix(spelt["abcd"], "ABCD")), dense(as_matrix(spelt["nx"], "nx"))
    system = system.T if transposed else system
    if count.size != 1 or count.item() != round(count.item()) or not 0 < count.item() <= min(system.shape):
        raise InputError(f"nx does not fit ABCD, which is {len(system)}x{system.shape[1]}. Linearise the model again.")
    size = int(count.item())
    found = variables | system_blocks(system, size)
    names, inputs_end = _lines(spelt.get("xuyname"), transposed), system.shape[1]
    if len(names) == inputs_end + len(system) - size:
        parts = {"state_names": names[:size], "input_names": names[size:inputs_end], "output_names": names[inputs_end:]}
        found |= {key: Text(tuple(part)) for key, part in parts.items()}
    if header:
        found[NOTE] = "The file holds no operating point: states, inputs and outputs are deviations from it."
    return found
