"""The Ranker interface, the benchmark and its results, and the paper's studies."""
