"""The time and peak memory of a large analysis with imputed covariates."""

import resource
import subprocess
import sys
import time

import numpy as np

from . import wide
from .harness import report

ROWS = 200_000
WIDTH = 10
IMPUTATIONS = 20


def _analyse() -> None:
    """Print the seconds of a complete-data analysis and an imputed one, and the peak in bytes."""
    data = wide.simulated(ROWS, WIDTH)
    wide.default(data, WIDTH)
    started = time.process_time()
    wide.default(data, WIDTH)
    once = time.process_time() - started
    covariates = data.columns[:WIDTH]
    data[covariates] = data[covariates].mask(np.random.default_rng(0).random((ROWS, WIDTH)) < 0.1)
    wide.default(data, WIDTH, missing="impute", n_imputations=IMPUTATIONS, random_state=0)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(once, time.process_time() - started - once, peak)


def main() -> None:
    """In a process of its own, so that the peak is this analysis's."""
    print(f"{IMPUTATIONS} imputations, {ROWS:,} rows, gaps in {WIDTH} covariates, and combine()")
    script = (
        "import threadpoolctl; from benchmarks.imputation import _analyse; "
        "threadpoolctl.threadpool_limits(1); _analyse()"
    )
    command = [sys.executable, "-c", script]
    found = subprocess.run(command, capture_output=True, text=True, check=True)
    once, imputed, peak = map(float, found.stdout.split())
    report(
        "time, over as many complete-data analyses",
        imputed / once / IMPUTATIONS,
        note=f"{imputed:.0f} s",
    )
    report("peak memory of the process, over 1 GB", peak / 1e9, 1, most=True)
