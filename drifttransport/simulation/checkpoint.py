"""A file of finished replications: JSON lines, under a header that says whose they are."""

import json
import os
from pathlib import Path
from typing import Any

from ..exceptions import DataError

FORMAT = "drifttransport-monte-carlo"
VERSION = 1


class Checkpoint:
    """Records by key, appended to ``path`` as they arrive; in memory only if it is None."""

    def __init__(self, path: str | os.PathLike[str] | None, run: dict[str, Any]) -> None:
        self.path = None if path is None else Path(path)
        self.records: dict[str, Any] = {}
        if self.path is None:
            return
        header = {"format": FORMAT, "version": VERSION, "run": run}
        raw = self.path.read_bytes() if self.path.exists() else b""
        if not raw:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.write_bytes(json.dumps(header).encode() + b"\n")
            return
        *lines, unfinished = raw.split(b"\n")
        found = self._parse(lines[0] if lines else b"", 1)
        if found != header:
            raise DataError(
                f"{self.path} starts with {found}, but this run is {header}. "
                "Give the run a new path."
            )
        for number, line in enumerate(lines[1:], 2):
            if line.strip():
                record = self._parse(line, number, "key", "rows")
                self.records[record["key"]] = record["rows"]
        if unfinished:  # the interruption cut a line short
            os.truncate(self.path, len(raw) - len(unfinished))

    def _parse(self, line: bytes, number: int, *keys: str) -> Any:
        try:
            record = json.loads(line)
        except ValueError:
            record = None
        if not isinstance(record, dict) or not all(key in record for key in keys):
            raise DataError(
                f"Line {number} of {self.path} is not part of a Monte Carlo checkpoint: "
                f"{line[:40]!r}. Give the run a new path, or delete a damaged line."
            )
        return record

    def add(self, key: str, rows: Any) -> None:
        self.records[key] = rows
        if self.path is not None:
            with self.path.open("ab") as file:
                file.write(json.dumps({"key": key, "rows": rows}).encode() + b"\n")
