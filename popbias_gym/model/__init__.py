"""The mathematics, as functions on arrays. N counts items, M positions and d features."""
