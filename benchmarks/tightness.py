"""How far the proven bound is above the lower bound, and what measuring costs beside the paper's bound alone."""

import sys
import tempfile
from pathlib import Path

from measuring import command, data, row

CASES = {"platoon": 6, "rod60": 15, "cdplayer": 20, "house": 40, "iss": 40, "rail371": 40, "clutch": 4}
CASES |= {"building_braced": 10}


def main(names: list[str]) -> None:
    row("Model", "Order", "Bound", "Over the lower bound", "The paper's, over it", "Time, s", "Over --no-refine")
    with tempfile.TemporaryDirectory() as scratch:
        for name in names:
            folder = Path(__file__).parent.parent if name == "clutch" else data()
            words = [
                "reduce",
                folder / "models" / f"{name}.toml",
                "--order",
                CASES[name],
                "-o",
                Path(scratch, "r.json"),
            ]
            words += ["--dwell-time", 3.5] * (name == "building_braced")
            (result, taken, _), (_, quick, _) = command(*words), command(*words, "--no-refine")
            ratios = (result[key] / result["lower_bound"] for key in ("error_bound", "gramian_bound"))
            row(name, CASES[name], result["error_bound"], *ratios, taken, taken / quick)


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
