"""Open an FMU as a zip archive, safely."""

import zipfile
from pathlib import Path

from hybrid2fmu import limits
from hybrid2fmu.formats.tables.text import parsing, require_file


def open_fmu(path: Path) -> zipfile.ZipFile:
    """Open an FMU as an archive, once it is known to be of sane size and to unpack only inside its folder."""
    require_file(path)
    with parsing("FMU"):
        archive = zipfile.ZipFile(path)
        members = archive.infolist()
        limits.require(len(members), limits.ARCHIVE_MEMBERS, "files in the archive", "Export the FMU again.")
        unpacked = sum(member.file_size for member in members)
        limits.require(unpacked, limits.FILE_BYTES, "bytes when unpacked", "Export a smaller FMU.")
        for member in members:
            name = member.filename.replace("\\", "/")
            if name.startswith("/") or ":" in name or ".." in name.split("/"):
                raise ValueError(f"the member {member.filename!r} would be written outside its folder")
    return archive
