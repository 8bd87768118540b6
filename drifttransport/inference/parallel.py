"""Run tasks that share one payload through joblib, on any backend."""

import numbers
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import joblib
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

_QUIET_SECONDS = 3


@dataclass(frozen=True)
class Execution:
    """The ``n_jobs`` and ``progress`` options, checked."""

    n_jobs: int | None = 1
    progress: bool | str = "auto"

    def __post_init__(self) -> None:
        whole = isinstance(self.n_jobs, numbers.Integral) and not isinstance(self.n_jobs, bool)
        if self.n_jobs is not None and not (whole and self.n_jobs):
            raise ValueError(
                f"n_jobs must be a number of processes, or -1 for all; got {self.n_jobs!r}."
            )
        if not isinstance(self.progress, bool) and self.progress != "auto":
            raise ValueError(f"progress must be True, False or 'auto'; got {self.progress!r}.")

    @property
    def workers(self) -> int:
        return int(joblib.effective_n_jobs(self.n_jobs))

    def bar(self, total: int, description: str, unit: str) -> Any:
        """A progress bar; ``"auto"`` shows it only once the run has proved long."""
        delay = _QUIET_SECONDS if self.progress == "auto" else 0
        return tqdm(
            total=total,
            desc=description,
            unit=unit,
            delay=delay,
            disable=not self.progress,
            leave=False,
        )

    def map(
        self, function: Callable[[Any, Any], Any], payload: Any, tasks: Sequence[Any]
    ) -> Iterator[Any]:
        """Yield ``function(payload, task)`` for each task, in order."""
        shared = _share(_Parcel(payload))
        calls = (joblib.delayed(_run)(function, shared, task) for task in tasks)
        yield from joblib.Parallel(n_jobs=self.n_jobs, return_as="generator")(calls)


class _Parcel:
    """Hides a payload from Dask, which would search dataclasses and lists for tasks."""

    def __init__(self, payload: Any) -> None:
        self.payload = payload

    def itself(self) -> "_Parcel":
        return self


def _share(parcel: _Parcel) -> Any:
    """On Dask, send the parcel once, as a task: unlike scattered data, it outlives a worker."""
    client = getattr(joblib.parallel.get_active_backend()[0], "client", None)
    if client is None or not type(client).__module__.startswith("distributed"):
        return parcel
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_Parcel.itself, parcel, pure=False)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded() -> Any:
    """Hold BLAS to one thread, so that sums are taken in the same order in every process."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _run(function: Callable[[Any, Any], Any], parcel: _Parcel, task: Any) -> Any:
    with single_threaded():
        return function(parcel.payload, task)
