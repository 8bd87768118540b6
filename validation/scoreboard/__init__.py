"""The intervals against real biases, and every estimate against experimental benchmarks."""
