"""Negative controls: outcomes that the treatment cannot affect, and what they say of the limits."""
