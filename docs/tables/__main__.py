"""Write the stored measurements into the manual's tables."""

import argparse

from docs.tables._pages import NAMES, PAGES, definition, filled, stored_path
from popbias_gym._files import atomic_path

parser = argparse.ArgumentParser(prog="python -m docs.tables", description=__doc__)
parser.add_argument("--measure", nargs="+", default=[], choices=NAMES, help="measure these first")
parser.add_argument("--jobs", type=int, default=1, help="processes; -1 for one on each core")
options = parser.parse_args()

for name in options.measure:
    rows = definition(name).measure(options.jobs)
    with atomic_path(stored_path(name)) as scratch:
        rows.to_csv(scratch, index=False, float_format="%.6g", lineterminator="\n")

for page in PAGES:
    old = page.read_text("utf-8")
    if (new := filled(old)) != old:
        page.write_text(new, "utf-8")
        print(f"Updated {page.name}")
