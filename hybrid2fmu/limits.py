"""The sizes past which input is refused before it is allocated. docs/reference.md lists them."""

from hybrid2fmu.errors import InputError

FILE_BYTES = 2**31
TEXT_BYTES = 2**30
STATES = 200_000
DENSE_STATES = 6_000
GUARDED_STATES = 1_500
ENTRIES = 100_000_000
MODES = 1_000
CORNERS = 64
POSITIONS = 4_096
LINEARISATIONS = 64
RECOVERED_MODES = 64
FOUND_PARAMETERS = 4
SIGNALS = 10_000
NESTING = 32
ARCHIVE_MEMBERS = 100_000
ROWS = 10_000_000
EVENTS_PER_STEP = 10_000


def require(count: float, limit: int, what: str, remedy: str) -> None:
    """Refuse ``count`` of ``what`` if that is over ``limit``."""
    if count > limit:
        raise InputError(f"{count:,.0f} {what} is over the limit of {limit:,}. {remedy}")
