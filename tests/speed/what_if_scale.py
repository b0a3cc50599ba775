"""Processor time and peak memory of `what_if` with its default rankers, by the length of the log.

The log has 100 items, 1,000 users with tastes, a personalised ranker, a season and trends.

    python -m tests.speed.what_if_scale 12500 100000
"""

import resource
import sys
import time
import warnings

import popbias_gym
from docs.tables._platforms import Platform, simulate

KIND = Platform("wave", "waves", "factors", "personalised", 0.1, n_items=100, n_users=1_000)
# The default for a log of 100,000 rounds or more.
WORLDS = 8


def main() -> None:
    warnings.simplefilter("ignore", popbias_gym.DataWarning)
    # The first, short log compiles the kernels.
    for n_rounds in (500, *map(int, sys.argv[1:])):
        log = simulate(KIND._replace(n_rounds=n_rounds), 1_000).log
        start = time.process_time()
        fitted = popbias_gym.fit(log, popularity_half_life="fit")
        middle = time.process_time()
        popbias_gym.what_if(fitted, worlds=WORLDS, progress=False)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{n_rounds:,} rounds: fit {middle - start:.0f} s, the rest "
            f"{time.process_time() - middle:.0f} s, peak {peak:.2f} GiB",
            flush=True,
        )


if __name__ == "__main__":
    main()
