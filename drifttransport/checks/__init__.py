"""Checks of the fitted models, of overlap and of precision. Each returns findings."""
