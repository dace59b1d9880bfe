"""The certificate as a NumPy archive."""

import re
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from hybrid2fmu.certificate import Certificate, FactoredGramians
from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.foreign.npz import npz_bytes, read_npz
from hybrid2fmu.writing import PathLike, replacing

FORMAT = 1
_FACTORS = [field.name for field in fields(FactoredGramians)]


def save_certificate(certificate: Certificate | None, path: PathLike) -> None:
    """Write ``P_1``, ``Q_1``, ... or the factors, with the scalars of a dwell time if there is one."""
    if certificate is None:
        raise InputError("an uncertified reduction has no certificate to save.")
    arrays: dict[str, Any] = {"format": FORMAT}
    for letter in "PQVW":
        arrays |= {f"{letter}_{number}": matrix for number, matrix in getattr(certificate, letter).items()}
    if certificate.factored is not None:
        arrays |= {name: getattr(certificate.factored, name) for name in _FACTORS}
    if certificate.decay:
        arrays |= {"decay": certificate.decay, "jump_gain": certificate.jump_gain}
    with replacing(path) as scratch:
        scratch.write_bytes(npz_bytes(arrays))


def load_certificate(path: PathLike) -> Certificate:
    """Read a certificate. Whether it proves anything is for ``check`` to say."""
    with located(path):
        arrays = read_npz(Path(path))
        for name, array in arrays.items():
            if not isinstance(array, np.ndarray) or array.dtype.kind not in "iuf":
                raise InputError(f"{name} is not an array of real numbers. Give the file that reduce wrote.")

        def scalar(name: str, default: float = 0.0) -> float:
            if name in arrays and arrays[name].size != 1:
                raise InputError(f"{name} must be one number. Give the file that reduce wrote.")
            return float(arrays[name].item()) if name in arrays else default

        def numbered(letter: str) -> dict[int, Any]:
            names = [name for name in arrays if re.fullmatch(f"{letter}_[0-9]{{1,9}}", name)]
            return {int(name[2:]): arrays[name].astype(float) for name in names}

        if scalar("format", FORMAT) != FORMAT:
            raise InputError(f"format is {scalar('format'):g}, and this version reads {FORMAT}. Upgrade hybrid2fmu.")
        factored = None
        if all(name in arrays for name in _FACTORS):
            weights, Z, Y = (arrays[name].astype(float) for name in ("weights", "Z", "Y"))
            factored = FactoredGramians(weights, Z, scalar("epsilon"), Y, scalar("delta"))
        P, Q, V, W = map(numbered, "PQVW")
        return Certificate(P, Q, factored, scalar("decay"), scalar("jump_gain", 1.0), V, W)
