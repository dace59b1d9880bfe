"""Write files whole or not at all."""

import os
import secrets
import shutil
import signal
import threading
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from hybrid2fmu.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


_FORMATS = ".fmu .zip .mo .json .toml .mat .npz .npy .h5 .csv .tsv .txt .xlsx .xls .parquet .xml .html"


def require_suffix(path: PathLike, fitting: str, what: str, remedy: str = "End") -> None:
    """Refuse a name whose suffix promises another format than ``what`` is. ``fitting`` leads with the usual one."""
    if (suffix := Path(path).suffix.lower()) in _FORMATS.split() and suffix not in fitting.split():
        raise InputError(f"{path}: {what} is no {suffix} file. {remedy} the name in {fitting.split()[0]}.")


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and a request to terminate until the block ends. For short work that must not stop half way."""
    caught: list[int] = []
    try:
        with ExitStack() as handlers:
            if threading.current_thread() is threading.main_thread():  # no other thread is ever interrupted
                for number in (signal.SIGINT, signal.SIGTERM):
                    if signal.getsignal(number) is not None:  # a handler set outside Python could not be put back
                        handlers.callback(signal.signal, number, signal.signal(number, lambda n, _: caught.append(n)))
            yield
    finally:
        if caught:
            signal.raise_signal(caught[0])


@contextmanager
def staged(folder: PathLike, outdated: Iterable[Path] = ()) -> Iterator[Path]:
    """A scratch folder whose files all move into ``folder`` if the block ends well, and none if not.

    The ``outdated`` files are removed at the same time.
    """
    target = Path(folder)
    missing = [path for path in (target, *target.parents) if not path.exists()]
    scratch = None
    try:
        target.mkdir(parents=True, exist_ok=True)
        # Not by mkdtemp, whose files on Windows keep its private permissions when they move out.
        (scratch := target / f".partial-{secrets.token_hex(6)}").mkdir()
        yield scratch
        files = sorted(scratch.iterdir())
        for file in files:
            if (target / file.name).is_dir():
                raise InputError(f"{target / file.name} is a folder. Give the name of a file to write.")
        with uninterrupted():
            for file in outdated:
                file.unlink(missing_ok=True)
            for file in files:
                file.replace(target / file.name)
    except OSError as error:
        raise InputError(f"cannot write in {target}: {error.strerror}. Choose another place.") from None
    finally:
        with uninterrupted():
            if scratch is not None:
                shutil.rmtree(scratch, ignore_errors=True)
            for path in missing:
                with suppress(OSError):  # only a folder that stayed empty goes
                    path.rmdir()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path that takes the place of ``path`` if the block ends well."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is a folder or a device. Give the name of a file to write.")
    with staged(target.parent) as scratch:
        yield scratch / target.name


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 with Unix line ends."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def add_member(archive: zipfile.ZipFile, name: str, content: bytes | str, compress: bool = True) -> None:
    """Add a file with a fixed date and mode, so that the same content gives the same archive."""
    member = zipfile.ZipInfo(name, date_time=(1980, 1, 1, 0, 0, 0))
    member.create_system = 3
    member.external_attr = 0o100644 << 16
    archive.writestr(member, content, zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED, 1)


def write_zip(path: PathLike, members: Mapping[str, bytes | str]) -> None:
    """Write a zip archive that depends only on ``members``."""
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name in sorted(members):
            add_member(archive, name, members[name])
