"""The certificate as a NumPy archive."""

import re
from collections.abc import Mapping
from dataclasses import MISSING, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from hybrid2fmu.certificate.contents import STEPS, Certificate
from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.readers.npz import npz_bytes, read_npz
from hybrid2fmu.proof.factored import FactoredGramians
from hybrid2fmu.proof.peak import Ellipsoid
from hybrid2fmu.writing import PathLike, replacing

FORMAT = 3
"""Format 3 adds the arrays whose names begin with "rest.". A file without them is written as format 2."""
_REMEDY = "Give the file that reduce wrote."
_REST = "rest."
_BY_MODE = ("P", "Q", "V", "W", "middle")


def save_certificate(certificate: Certificate | None, path: PathLike) -> None:
    """Write a certificate as a NumPy archive.

    Args:
        certificate: That of a ``Reduction``.
        path: The .npz file.

    Returns:
        Nothing.

    Raises:
        InputError: The reduction is uncertified, or the file cannot be written.

    Example:
        model = h.load("models/gosea.toml")
        reduction = h.reduce(model, order=2)
        h.save_certificate(reduction.certificate, "certificate.npz")
    """
    if certificate is None:
        raise InputError("an uncertified reduction has no certificate to save.")
    arrays = {"format": FORMAT if certificate.rest else 2} | _arrays_of(certificate)
    with replacing(path) as scratch:
        scratch.write_bytes(npz_bytes(arrays))


def _arrays_of(certificate: Certificate) -> dict[str, Any]:
    arrays = _flat({name: getattr(certificate, name) for name in _BY_MODE})
    if certificate.factored is not None:
        arrays |= _flat(vars(certificate.factored))
    if certificate.decay:
        arrays |= {"decay": certificate.decay, "jump_gain": certificate.jump_gain}
    for place in ("before", "after", "peaks"):
        for number, step in enumerate(getattr(certificate, place), 1):
            arrays |= _flat(vars(step), f"{place}{number}.{step.kind}.")
    if certificate.rest is not None:
        arrays |= {_REST + name: array for name, array in _arrays_of(certificate.rest).items()}
    return arrays


def _flat(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for name, value in values.items():
        parts = {f"{name}_{key}": part for key, part in value.items()} if isinstance(value, Mapping) else {name: value}
        arrays |= {prefix + key: part for key, part in parts.items()}
    return arrays


def load_certificate(path: PathLike) -> Certificate:
    """Read a certificate of any released format. Whether it proves anything is for ``check`` to say.

    Args:
        path: The .npz file.

    Returns:
        The ``Certificate``.

    Raises:
        InputError: The file is damaged, or from a newer release.

    Example:
        model = h.load("models/gosea.toml")
        reduction = h.reduce(model, order=2)
        h.save_certificate(reduction.certificate, "certificate.npz")
        h.check(model, reduction.model, h.load_certificate("certificate.npz"))
    """
    with located(path):
        arrays = read_npz(Path(path))
        for name, array in arrays.items():
            if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
                raise InputError(f"{name} is not an array of real numbers. {_REMEDY}")
        if (version := _scalar(arrays, "format", 1)) not in range(1, FORMAT + 1):
            raise InputError(f"format is {version:g}, and this version reads up to {FORMAT}. Upgrade hybrid2fmu.")
        rest = {name.removeprefix(_REST): array for name, array in arrays.items() if name.startswith(_REST)}
        return replace(_certificate_of(arrays), rest=_certificate_of(rest) if rest else None)


def _certificate_of(arrays: Mapping[str, Any]) -> Certificate:
    is_factored = all(field.name in arrays for field in fields(FactoredGramians))
    return Certificate(
        factored=_filled(FactoredGramians, arrays, "") if is_factored else None,
        decay=_scalar(arrays, "decay", 0.0),
        jump_gain=_scalar(arrays, "jump_gain", 1.0),
        before=_steps(arrays, "before", STEPS),
        after=_steps(arrays, "after", STEPS),
        peaks=_steps(arrays, "peaks", {Ellipsoid.kind: Ellipsoid}),
        rest=None,
        **{name: _by_mode(arrays, name) for name in _BY_MODE},
    )


def _steps(arrays: Mapping[str, Any], place: str, kinds: Mapping[str, Any]) -> list[Any]:
    matches = (re.match(rf"{place}([0-9]{{1,4}})\.([a-z_]+)\.", name) for name in arrays)
    steps = []
    for _, kind, prefix in sorted({(int(match[1]), match[2], match[0]) for match in matches if match}):
        if kind not in kinds:
            raise InputError(f"it has a step of the unknown kind {kind!r}. Upgrade hybrid2fmu.")
        steps.append(_filled(kinds[kind], arrays, prefix))
    return steps


def _filled(kind: Any, arrays: Mapping[str, Any], prefix: str) -> Any:
    """The dataclass ``kind``, each of whose fields is a number, a matrix, or a matrix for each mode."""
    values: dict[str, Any] = {}
    for field in fields(kind):
        name = prefix + field.name
        if "Mapping" in str(field.type):
            values[field.name] = _by_mode(arrays, name)
        elif name not in arrays:
            if field.default is MISSING:
                raise InputError(f"{name} is missing. {_REMEDY}")
        else:
            values[field.name] = (
                _scalar(arrays, name, 0) if field.type in (float, "float") else arrays[name].astype(float)
            )
    return kind(**values)


def _scalar(arrays: Mapping[str, Any], name: str, default: float) -> float:
    if name in arrays and arrays[name].size != 1:
        raise InputError(f"{name} must be one number. {_REMEDY}")
    return float(arrays[name].item()) if name in arrays else default


def _by_mode(arrays: Mapping[str, Any], stem: str) -> dict[int, Any]:
    matches = (re.fullmatch(re.escape(stem) + "_([0-9]{1,9})", name) for name in arrays)
    return {int(match[1]): arrays[match[0]].astype(float) for match in matches if match}
