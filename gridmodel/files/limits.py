"""The largest input that is taken. Each limit lies far above real use, so what exceeds one is most likely a slip."""

from pathlib import Path

from gridmodel.errors import InputError
from gridmodel.files.text import require_file
from gridmodel.units import format_bytes

SCENARIO_BYTES = 50 * 10**6
NETWORK_BYTES = 2 * 10**9
PROFILE_BYTES = 2 * 10**9
HISTORY_BYTES = 20 * 10**12
YEARS = 100
EVENTS = 200_000
SCANS = 10**8
TRANSIENT_STEPS = 10**10


def check_size(path: Path, limit: int, what: str) -> None:
    require_file(path)
    if (size := path.stat().st_size) > limit:
        raise InputError(f"{path} has {format_bytes(size)}, and the limit for {what} is {format_bytes(limit)}")
