"""Checks by simulation (``python -m validation``), and on real data."""
