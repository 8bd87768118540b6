"""Tests that the two sources' conditional effects agree: section 6.2 of the paper."""
