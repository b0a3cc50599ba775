"""What the learning rankers share: their model of a round, its estimator, and slate search."""
