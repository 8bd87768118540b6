"""Run an experiment over a grid of settings and replications."""

import functools
import hashlib
import itertools
import json
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import joblib
import numpy as np
import pandas as pd

from .._utils.checks import check_integer
from .._utils.parallel import Execution
from .._utils.text import listing
from ..exceptions import BootstrapError, DriftTransportWarning, SolverError, warn
from .checkpoint import Checkpoint


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"Settings and results must be numbers, text or None; got {value!r}.")


def _identity(experiment: Any) -> str:
    """The experiment's name, with any arguments bound to it."""
    if isinstance(experiment, functools.partial):
        bound = json.dumps([experiment.args, experiment.keywords], default=joblib.hash)
        return _identity(experiment.func) + bound
    return str(getattr(experiment, "__qualname__", type(experiment).__qualname__))


def _replicate(experiment: Callable[..., Any], task: tuple[dict[str, Any], int]) -> Any:
    settings, seed = task
    try:
        rows = experiment(random_state=seed, **settings)
    except (ValueError, SolverError, BootstrapError, np.linalg.LinAlgError) as error:
        return [{"error": f"{type(error).__name__}: {error}"}]
    if isinstance(rows, pd.DataFrame):
        rows = rows.to_dict("records")
    elif isinstance(rows, Mapping):
        rows = [rows]
    # Through JSON, so that fresh and resumed results are the same.
    return json.loads(json.dumps(list(rows), default=_plain))


def _jobs(grid: Mapping[str, Iterable[Any]], n_reps: int) -> dict[str, tuple[dict[str, Any], int]]:
    """Each replication's settings and number, by its key in a checkpoint."""
    for name, values in grid.items():
        if isinstance(values, str) or not np.iterable(values) or name in ("rep", "random_state"):
            raise ValueError(
                f"grid[{name!r}] must be a list of values, under a name other than 'rep' or "
                f"'random_state'; got {values!r}."
            )
    jobs = {}
    for values in itertools.product(*grid.values()):
        settings = dict(zip(grid, values, strict=True))
        for rep in range(n_reps):
            key = json.dumps([settings, rep], sort_keys=True, default=_plain)
            jobs[key] = (settings, rep)
    return jobs


def _seed(random_state: int, key: str) -> int:
    digest = hashlib.sha256(f"{random_state}{key}".encode()).digest()
    return int.from_bytes(digest[:4], "big")


def monte_carlo(
    experiment: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]] | None = None,
    *,
    n_reps: int = 100,
    path: str | os.PathLike[str] | None = None,
    random_state: int = 0,
    n_jobs: int | None = 1,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    """Replicate an experiment at every combination of settings.

    Parameters
    ----------
    experiment : callable
        Called as ``experiment(random_state=seed, **settings)``. It returns a dict, a list
        of dicts or a frame, of numbers and text.
    grid : mapping, optional
        The values of each setting: numbers, text or None.
    n_reps : int, default 100
        Replications per combination.
    path : str or path-like, optional
        A checkpoint file. A run that finds one does only the replications it lacks, also
        after ``grid`` or ``n_reps`` has grown. Delete it if the experiment's code changes.
    random_state : int, default 0
        Each replication's seed depends only on this, its settings and its number.
    n_jobs, progress
        As in `DriftTransport.fit`.

    Returns
    -------
    pandas.DataFrame
        One row per result: the settings, ``rep``, the experiment's columns and ``error``. A
        replication that fails with a ``ValueError``, `SolverError` or `BootstrapError` leaves
        a row with its message there, and a warning. Any other error is raised.
    """
    n_reps = check_integer("n_reps", n_reps, 1)
    execution = Execution(n_jobs, progress)
    random_state = check_integer("random_state", random_state, 0)
    jobs = _jobs(grid or {}, n_reps)
    done = Checkpoint(path, {"experiment": _identity(experiment), "random_state": random_state})
    todo = [key for key in jobs if key not in done.records]
    tasks = []
    for key in todo:
        settings, _ = jobs[key]
        tasks.append((settings, _seed(random_state, key)))
    with execution.bar(len(todo), "Monte Carlo", "rep") as bar:
        for i, rows in enumerate(execution.map(_replicate, experiment, tasks)):
            done.add(todo[i], rows)
            bar.update()

    records = []
    for key, (settings, rep) in jobs.items():
        records += [{**settings, "rep": rep, **row} for row in done.records[key]]
    frame = pd.DataFrame(records)
    frame["error"] = frame.pop("error") if "error" in frame else None  # as the last column
    failures = frame["error"].dropna()
    if len(failures):
        warn(
            f"{len(failures)} of {len(jobs)} replications failed: "
            f"{listing(failures.unique(), 1)}. See the 'error' column.",
            DriftTransportWarning,
        )
    return frame
