"""The speed of the env, the learners and the command, as `tests/speed/ratios.py` measures it."""

import io
import subprocess
import sys
from pathlib import Path

import pandas as pd

RATIOS = Path(__file__).parents[2] / "tests" / "speed" / "ratios.py"


def run_ratios(*groups: str) -> pd.DataFrame:
    """In a process of its own, as it must limit BLAS threads before NumPy is loaded."""
    command = [sys.executable, str(RATIOS), "--csv", *groups]
    return pd.read_csv(io.BytesIO(subprocess.check_output(command)))


def measure(jobs: int) -> pd.DataFrame:
    return run_ratios("env", "vector", "rankers", "start", "jobs")


def table(rows: pd.DataFrame) -> pd.DataFrame:
    return _ratios(rows.query("group in ('env', 'vector')"), "Steps a second", "× CartPole's")


def rankers(rows: pd.DataFrame) -> pd.DataFrame:
    return _ratios(rows.query("group == 'rankers'"), "Rounds a second", "× Vowpal Wabbit's")


def commands(rows: pd.DataFrame) -> pd.DataFrame:
    own = (
        rows.query("group in ('start', 'jobs')").set_index("work").rename_axis("From start to end")
    )
    return pd.DataFrame({"Seconds": own["seconds"].map("{:.1f}".format)})


def headline(rows: pd.DataFrame) -> pd.DataFrame:
    """For the README."""
    works = rows["work"].str.contains("^The default|^`returning`$|^256 envs$|dynamics=|^`qp`")
    own = rows[works].set_index("work").rename_axis("Speed")
    peer = own["group"].map({"rankers": "Vowpal Wabbit"}).fillna("CartPole")
    ratio = (own["reference"] / own["seconds"]).map(_short)
    return pd.DataFrame({"Steps or rounds a second": ratio + " × " + peer + "'s"})


def _ratios(rows: pd.DataFrame, what: str, against: str) -> pd.DataFrame:
    own = rows.set_index("work").rename_axis(what)
    ratio, micros = own["reference"] / own["seconds"], own["seconds"] * 1e6
    return pd.DataFrame({against: ratio.map(_short), "µs each": micros.map(_short)})


def _short(value: float) -> str:
    return f"{value:.{2 if value < 1 else 1 if value < 10 else 0}f}"
