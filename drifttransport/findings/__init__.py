"""What the checks find: typed records of numbers, each of which says itself in a sentence."""
