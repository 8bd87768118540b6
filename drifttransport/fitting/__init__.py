"""Run the estimators on a design: shared nuisances, tuning, bootstraps and caveats."""
