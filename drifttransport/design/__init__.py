"""From a formula and a frame to validated arrays."""
