"""What ten times the items, users or rounds cost, as `tests/speed/ratios.py` measures it."""

import pandas as pd

from docs.tables.speed import run_ratios


def measure(jobs: int) -> pd.DataFrame:
    return run_ratios("growth")


def table(rows: pd.DataFrame) -> pd.DataFrame:
    own = rows.set_index("work").rename_axis("Work")
    ratios = {"× time": ("seconds", "reference"), "× memory": ("bytes", "reference_bytes")}
    cells = {name: (own[a] / own[b]).map("{:.1f}".format) for name, (a, b) in ratios.items()}
    return pd.DataFrame({**cells, "MB": (own["bytes"] / 1e6).map("{:.0f}".format)})
