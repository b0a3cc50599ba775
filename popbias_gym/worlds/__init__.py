"""What is true in a simulation: items, users and the parameters that rankers must learn."""
