"""What a benchmark measures in a run. A new metric is named in `columns.py`, computed in
`over_items.py` or `over_users.py`, and gathered in `measurement.py`."""
