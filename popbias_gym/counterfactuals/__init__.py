"""What if another ranker had run? Playing rankers in worlds drawn from a log's posterior."""
