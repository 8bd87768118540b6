"""Changes to process-wide state that are undone correctly when threads overlap."""

import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> list[Any]:
    """The loaded libraries, looked up again once the number of ``modules`` has changed."""
    return list(ThreadpoolController().lib_controllers)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread, so that sums are taken in one order everywhere.

    Only the thread that sets a limit lifts it, so overlapping threads leave none behind.
    """
    with ExitStack() as undo:
        with _LOCK:
            for pool in _thread_pools(len(sys.modules)):
                threads = pool.get_num_threads()
                if threads not in (None, 1):
                    pool.set_num_threads(1)
                    undo.callback(pool.set_num_threads, threads)
        yield


class _KeptFilters:
    """Puts the warnings filters back once every thread has left.

    pandas and scikit-learn use ``catch_warnings``, whose filters outlive it if threads overlap.
    """

    def __init__(self) -> None:
        self.users = 0
        self.undo = ExitStack()

    def __enter__(self) -> None:
        with _LOCK:
            if not self.users:
                self.undo.enter_context(warnings.catch_warnings())
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with _LOCK:
            self.users -= 1
            if not self.users:
                self.undo.close()


filters_kept = _KeptFilters()


@contextmanager
def ignoring(message: str) -> Iterator[None]:
    """Ignore the warnings that start with a pattern, by adding one filter and taking it out."""
    pattern = re.compile(f"{message}(?#{threading.get_ident()})")  # unlike any other thread's
    entry = ("ignore", pattern, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        current: Any = warnings.filters  # another thread may have swapped in a copy
        for found in (filters, current):
            with suppress(ValueError):
                found.remove(entry)
