"""Every estimator against experimental benchmarks, on six real randomised studies."""
