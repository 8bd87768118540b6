"""Run tasks that share one payload through joblib, on any backend."""

import numbers
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
import joblib
from tqdm import tqdm

from .checks import whole
from .state import filters_kept, ignoring, single_threaded

_QUIET_SECONDS = 3
_LOG_SECONDS = 30
_ROUND = 8  # tasks per worker between reports, where a backend cannot stream its results


@dataclass(frozen=True)
class Execution:
    """The ``n_jobs`` and ``progress`` options, checked."""

    n_jobs: int | None = 1
    progress: bool | str = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_jobs", whole(self.n_jobs))
        integer = isinstance(self.n_jobs, numbers.Integral) and not isinstance(self.n_jobs, bool)
        if self.n_jobs is not None and (not integer or self.n_jobs == 0):
            raise ValueError(
                f"n_jobs must be a number of processes, or -1 for all; got {self.n_jobs!r}."
            )
        if not isinstance(self.progress, bool) and self.progress != "auto":
            raise ValueError(f"progress must be True, False or 'auto'; got {self.progress!r}.")

    @property
    def workers(self) -> int:
        return 1 if self.n_jobs == 1 else int(joblib.effective_n_jobs(self.n_jobs))

    def bar(self, total: int, description: str, unit: str) -> Any:
        """A progress bar; ``"auto"`` shows it only once the run has proved long.

        A log keeps every redraw, so it gets at most ten, half a minute or more apart.
        """
        pace = {}
        if not _can_redraw(sys.stderr):
            pace = {
                "mininterval": _LOG_SECONDS,
                "maxinterval": float("inf"),
                "miniters": total / 10,
            }
        return tqdm(
            total=total,
            desc=description,
            unit=unit,
            delay=_QUIET_SECONDS if self.progress == "auto" else 0,
            disable=not self.progress or sys.stderr is None,
            leave=False,
            **pace,
        )

    def map(
        self, function: Callable[[Any, Any], Any], payload: Any, tasks: Sequence[Any]
    ) -> Iterator[Any]:
        """Yield ``function(payload, task)`` for each task, in order, each on one thread."""
        workers = self.workers if len(tasks) else 1
        if workers == 1:
            for task in tasks:
                with single_threaded():
                    result = function(payload, task)
                yield result
            return
        job = _Job(function, payload)
        backend, _ = joblib.parallel.get_active_backend()
        if getattr(backend, "uses_threads", False):
            # Unlike joblib's pool, this one waits for its threads after an error.
            with filters_kept, single_threaded(), ThreadPoolExecutor(workers) as pool:
                yield from pool.map(partial(_run_in_thread, job), tasks)
        elif getattr(backend, "supports_return_generator", False):
            shared = _share(job, backend)
            calls = (joblib.delayed(_run)(shared, task) for task in tasks)
            yield from joblib.Parallel(n_jobs=self.n_jobs, return_as="generator")(calls)
        else:
            yield from _in_rounds(job, tasks, workers)


def _can_redraw(stream: Any) -> bool:
    """Whether a stream is a terminal or a notebook's cell."""
    notebook = type(stream).__module__.startswith("ipykernel")
    return notebook or (hasattr(stream, "isatty") and stream.isatty())


class _Job:
    """What tasks share, with scikit-learn's configuration, which belongs to the calling thread.

    It is a plain class because Dask would search a dataclass or a list for tasks.
    """

    def __init__(self, function: Callable[[Any, Any], Any], payload: Any) -> None:
        self.function = function
        self.payload = payload
        self.config = sys.modules["sklearn"].get_config() if "sklearn" in sys.modules else None

    def result(self) -> "_Job":
        """Return the job itself, so that a worker treats a job and a Dask future of one alike."""
        return self

    def configured(self) -> Any:
        if self.config is None:
            return nullcontext()
        import sklearn

        return sklearn.config_context(**self.config)


def _share(job: _Job, backend: Any) -> Any:
    """On Dask, send the job once, as a task: unlike scattered data, it outlives a worker."""
    client = getattr(backend, "client", None)
    if client is None or not type(client).__module__.startswith("distributed"):
        return job
    with ignoring("Sending large graph"):
        return client.submit(_Job.result, job, pure=False)


def _run(shared: Any, task: Any) -> Any:
    job = shared.result()  # still a future if a cluster has shrunk, and joblib runs the task here
    with job.configured(), filters_kept, single_threaded():
        return job.function(job.payload, task)


def _run_in_thread(job: _Job, task: Any) -> Any:
    with joblib.parallel_config(backend="sequential"):  # for any work that the task shares out
        return _run(job, task)


def _run_pickled(job: bytes, task: bytes) -> bytes:
    result = _run(cloudpickle.loads(job), cloudpickle.loads(task))
    return bytes(cloudpickle.dumps(result))


def _in_rounds(job: _Job, tasks: Sequence[Any], workers: int) -> Iterator[Any]:
    """For backends such as multiprocessing, which neither stream nor pickle local functions."""
    call = partial(joblib.delayed(_run_pickled), cloudpickle.dumps(job))
    size = _ROUND * workers
    with joblib.Parallel(n_jobs=workers) as parallel:
        for start in range(0, len(tasks), size):
            calls = (call(cloudpickle.dumps(task)) for task in tasks[start : start + size])
            yield from map(cloudpickle.loads, parallel(calls))
