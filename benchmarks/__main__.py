"""Run every benchmark, or those named, on one core."""

import argparse
import warnings

from threadpoolctl import threadpool_limits

import drifttransport as dt

from . import censoring, combined, forests, imputation, pipeline, solver, wide

PARTS = {
    "imputation": imputation.main,  # first, since a process inherits its parent's peak memory
    "imports": pipeline.imports,
    "default": pipeline.default_call,
    "covariates": wide.covariates,
    "rows": wide.rows,
    "registry": wide.registry,
    "controls": combined.controls,
    "planning": combined.planning,
    "populations": combined.populations,
    "calibration": combined.calibration,
    "solver": solver.main,
    "nuisances": pipeline.nuisances,
    "path": pipeline.path,
    "single": pipeline.single,
    "forests": forests.main,
    "censoring": censoring.main,
    "growth": pipeline.growth,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    warnings.simplefilter("ignore", dt.DriftTransportWarning)
    print("All data are simulated.")
    with threadpool_limits(1):
        for part in parser.parse_args().only:
            PARTS[part]()
