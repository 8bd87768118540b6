"""Size limits, checked before the memory is taken."""

from ..exceptions import DataError

MAX_LEVELS = 1_000
MAX_COLUMNS = 2_000
MAX_CELLS = 500_000_000


def fits(rows: int, columns: int) -> bool:
    return columns <= MAX_COLUMNS and rows * columns <= MAX_CELLS


def check_size(what: str, rows: int, columns: int, remedy: str) -> None:
    if not fits(rows, columns):
        raise DataError(
            f"{what} would have {columns:,} columns on {rows:,} rows; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. {remedy}"
        )
