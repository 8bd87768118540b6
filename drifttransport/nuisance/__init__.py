"""The outcome regressions, propensities and sampling score."""
