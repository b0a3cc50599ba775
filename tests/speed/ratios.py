"""Speed and memory, as ratios from one run: `python tests/speed/ratios.py [GROUP ...]`.

Everything runs on one thread, after a warm-up. The two sides of a ratio take turns, and each keeps
its best time, so that a busy moment counts against neither.
"""

import os

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"

import runpy
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import gymnasium as gym

import popbias_gym
from agents import Context, DynamicQPRanker, QPRanker, ThompsonRanker

ENV = "PopularityBias-v0"
RANKERS = {"qp": QPRanker, "dynamic-qp": DynamicQPRanker}


def show(work, ratio, target, detail):
    met = ratio >= target[1] if target[0] == "≥" else ratio <= target[1]
    verdict = "met" if met else "MISSED"
    print(f"| {work} | {ratio:.2f} | {target[0]} {target[1]}, {verdict} | {detail} |", flush=True)


def best_times(*timers, repeats=7):
    turns = [[timer() for timer in timers] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*turns[1:], strict=True)]


def micros(*seconds):
    return " against ".join(f"{value * 1e6:,.1f} µs" for value in seconds)


def step_time(env, steps):
    """Seconds a step, under random actions that are drawn beforehand."""
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]
    single = isinstance(env, gym.Env)

    def timer():
        env.reset(seed=0)
        start = time.perf_counter()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if single and (terminated or truncated):
                env.reset()
        return (time.perf_counter() - start) / steps

    return timer


def round_time(make_ranker, rounds, **keywords):
    """Seconds a round in `rank` and `update`, refits included and the env's time left out."""
    env = popbias_gym.PopularityBiasEnv("confounded", horizon=rounds, world_seed=1000, **keywords)
    ranker, spent, n_items = make_ranker(), 0.0, env.world.n_items
    observation, _ = env.reset(seed=1000)
    ranker.reset(env.problem, env.np_random)
    for _ in range(rounds):
        context = Context.from_observation(observation)
        start = time.perf_counter()
        slate = ranker.rank(context)
        spent += time.perf_counter() - start
        observation = env.step(slate)[0]
        selection = int(observation["selection"])
        start = time.perf_counter()
        ranker.update(context, slate, selection if selection < n_items else None)
        spent += time.perf_counter() - start
    return spent / rounds


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def env():
    envs = gym.make("CartPole-v1"), gym.make(ENV), gym.make(ENV, n_items=1000)
    cartpole, small, large = best_times(*(step_time(each, 5000) for each in envs), repeats=15)
    show("Env, N 50: steps/s ÷ CartPole's", cartpole / small, ("≥", 0.9), micros(small, cartpole))
    show("Env, N 1,000: the same", cartpole / large, ("≥", 0.15), micros(large, cartpole))


def vector():
    envs = gym.make_vec(ENV, 256), gym.make_vec(ENV, 256, vectorization_mode="sync")
    native, sync = best_times(*(step_time(each, 50) for each in envs))
    detail = micros(native / 256, sync / 256)
    show("256 envs: native steps/s ÷ `SyncVectorEnv`'s", sync / native, ("≥", 4), detail)


def rankers():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "vowpal_wabbit.py"))
    peer = partial(example["VowpalWabbitRanker"], features=Context._fields[:2])
    timers = [partial(round_time, ranker, 10_000, n_items=100) for ranker in RANKERS.values()]
    theirs, *ours = best_times(partial(round_time, peer, 300, n_items=100), *timers, repeats=3)
    for name, own in zip(RANKERS, ours, strict=True):
        work = f"`{name}`, N 100: rounds/s ÷ Vowpal Wabbit's"
        show(work, theirs / own, ("≥", 20), micros(own, theirs))


def horizon():
    for name, ranker in RANKERS.items():
        # Ten short runs, so that both sides are as long and as exposed to a busy moment.
        long, short = best_times(
            partial(round_time, ranker, 100_000),
            lambda ranker=ranker: sum(round_time(ranker, 10_000) for _ in range(10)) / 10,
            repeats=3,
        )
        work = f"`{name}`: mean round in 100,000 ÷ in 10,000"
        show(work, long / short, ("≤", 1.3), micros(long, short))


def items():
    def env_time(n_items):
        return step_time(gym.make(ENV, n_items=n_items), 500)()

    works = {"Env": env_time} | {
        f"`{name}`": lambda n_items, ranker=ranker: round_time(ranker, 1000, n_items=n_items)
        for name, ranker in (RANKERS | {"thompson": ThompsonRanker}).items()
    }
    for name, work in works.items():
        timers = partial(work, 10_000), partial(work, 1000)
        large, small = best_times(*timers, repeats=3)
        show(f"{name}: time at N 10,000 ÷ at 1,000", large / small, ("≤", 12), micros(large, small))
        large, small = map(peak_memory, timers)
        detail = f"{large / 1e6:.1f} MB against {small / 1e6:.1f} MB"
        show(f"{name}: peak memory, the same", large / small, ("≤", 12), detail)


def command_time(*arguments, **variables):
    start = time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | variables)
    return time.perf_counter() - start


def jobs():
    def timer(count, seeds):
        with tempfile.TemporaryDirectory() as out:
            options = f"benchmark --seeds {seeds} --horizon 40000 --jobs {count} --out".split()
            return command_time("-c", "from popbias_gym.cli import main; main()", *options, out)

    timer(1, 1)
    two, one, two_again = timer(2, 10), timer(1, 10), timer(2, 10)
    # The runs on either side of the serial one are averaged, which cancels a drift in speed.
    two = (two + two_again) / 2
    show(
        "`--jobs 2`: runs/s ÷ `--jobs 1`'s",
        one / two,
        ("≥", 1.7),
        f"{two:.0f} s against {one:.0f} s",
    )


def start():
    first_step = (
        "import gymnasium, popbias_gym\n"
        f"env = gymnasium.make('{ENV}'); env.reset(); env.step([0, 1, 2])"
    )
    ours, theirs = best_times(
        partial(command_time, "-c", first_step),
        partial(command_time, "-c", "import numba, gymnasium"),
    )
    work = "Import, make and step ÷ importing numba and gymnasium"
    show(work, ours / theirs, ("≤", 3), f"{ours:.2f} s against {theirs:.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        cold = command_time("-c", first_step, NUMBA_CACHE_DIR=cache)
    show("The same the first time, in seconds", cold, ("≤", 10), "compiles the env")


GROUPS = {group.__name__: group for group in (env, vector, rankers, horizon, items, jobs, start)}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(GROUPS)
    if not set(chosen) <= set(GROUPS):
        sys.exit(f"choose groups from {', '.join(GROUPS)}")
    print("| Work | Measured | Target | Behind it |\n|---|---|---|---|")
    for name in chosen:
        GROUPS[name]()
