"""Size limits, checked before the memory is taken."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..exceptions import DataError

MAX_LEVELS = 1_000
MAX_COLUMNS = 2_000
MAX_CELLS = 500_000_000
FEWER = "Use fewer terms, levels or spline degrees of freedom."
_COPIES = 2  # of a design, at the least, while it is built
_SURELY_FREE = 10**8


def fits(rows: int, columns: int) -> bool:
    return columns <= MAX_COLUMNS and rows * columns <= MAX_CELLS


def check_size(what: str, rows: int, columns: int, remedy: str) -> None:
    if not fits(rows, columns):
        raise DataError(
            f"{what} would have {columns:,} columns on {rows:,} rows; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. {remedy}"
        )
    needed = _COPIES * 8 * rows * columns
    if needed > _SURELY_FREE and needed > (free := available_memory()):
        raise DataError(
            f"{what} would have {_size(rows, columns)}, but only {free / 1e6:,.0f} MB of memory "
            f"is free. {remedy}"
        )


def _size(rows: int, columns: int) -> str:
    return (
        f"{columns:,} columns on {rows:,} rows ({8 * rows * columns / 1e6:,.0f} MB a copy, and "
        "several copies are needed)"
    )


def available_memory(root: Path = Path("/")) -> float:
    """The most bytes that Linux could still give, swap included; infinite where unknown."""
    try:
        lines = (root / "proc/meminfo").read_text().splitlines()
        sizes = {key: 1024.0 * int(value) for key, value, *_ in map(str.split, lines)}
        free, swap = sizes["MemAvailable:"], sizes["SwapFree:"]
    except (OSError, KeyError, ValueError):
        return float("inf")
    for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            free = min(free, int((root / "sys/fs/cgroup" / container_limit).read_text()))
    return free + swap


@contextmanager
def within_memory(rows: int, columns: int) -> Iterator[None]:
    """Turn running out of memory into an error that gives the design's size and a remedy."""
    try:
        yield
    except MemoryError as error:
        raise DataError(
            f"Ran out of memory on a design of {_size(rows, columns)}. Use fewer terms, levels "
            "or sieve pieces, a random sample of the cohort, or a smaller n_jobs."
        ) from error
