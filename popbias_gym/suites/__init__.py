"""The suite: fixed tasks, seeds and budgets on top of the benchmark, and one score."""
