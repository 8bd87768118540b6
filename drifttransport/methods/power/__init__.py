"""Power, type I error and coverage of the combined interval, before a trial exists."""
