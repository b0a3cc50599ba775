"""Time and peak memory of building a world from 10,000,000 ratings.

Run as `OMP_NUM_THREADS=1 python tests/speed/ratings_scale.py`, on Linux.
"""

import multiprocessing
import resource
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import popbias_gym

N_RATINGS, N_USERS, N_ITEMS = 10_000_000, 200_000, 20_000


def write_ratings(path):
    """Half-star ratings of rank 4 plus noise, with long tails, in random order."""
    rng = np.random.default_rng(1000)
    activity, appeal = rng.lognormal(size=N_USERS), 1 / (50 + np.arange(N_ITEMS))
    draws = int(1.15 * N_RATINGS)
    users = rng.choice(N_USERS, draws, p=activity / activity.sum())
    items = rng.choice(N_ITEMS, draws, p=appeal / appeal.sum())
    pairs = rng.permutation(pd.unique(users * N_ITEMS + items))[:N_RATINGS]
    users, items = np.divmod(pairs, N_ITEMS)
    tastes, traits = rng.normal(size=(N_USERS, 4)), rng.normal(size=(N_ITEMS, 4))
    stars = rng.normal(3.4 + 0.3 * (tastes[users] * traits[items]).sum(1), 0.6)
    ratings = (np.round(2 * stars) / 2).clip(0.5, 5)
    table = {"userId": users, "movieId": items, "rating": ratings, "timestamp": pairs % 10**9}
    pd.DataFrame(table).to_csv(path, index=False)


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ratings.csv"
        # In a process of its own, so that its memory does not count.
        writer = multiprocessing.Process(target=write_ratings, args=(path,))
        writer.start()
        writer.join()
        for tastes, seed in product(("ratings", "behaviour"), (1000, 1001)):
            wall, cpu = time.perf_counter(), time.process_time()
            world = popbias_gym.make_world(ratings=path, tastes=tastes, world_seed=seed)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            print(f"{tastes}, world_seed={seed}: {wall:.2f} s, {cpu:.2f} s of it on the processor")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB")
    print(*world.notes["summary"], sep="\n")


if __name__ == "__main__":
    main()
