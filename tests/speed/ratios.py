"""Speed and memory, as ratios from one run: `python tests/speed/ratios.py [--csv] [GROUP ...]`.

Everything runs after a warm-up, on one thread unless it says otherwise. The two sides of a ratio
take turns, and each keeps its best time, so that a busy moment counts against neither. Threads
and commands are timed by the wall clock, and need a quiet machine; the rest is CPU time.
"""

import os

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"

import csv
import runpy
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym

import popbias_gym
from agents import Context, DynamicQPRanker, QPRanker
from popbias_gym.dynamics import Dynamics

ENV = "PopularityBias-v0"
RANKERS = {"qp": QPRanker, "dynamic-qp": DynamicQPRanker}


class Row(NamedTuple):
    """One measurement, and the one that it is compared with."""

    work: str
    seconds: float
    reference: float | None = None
    bytes: int | None = None
    reference_bytes: int | None = None

    def __str__(self):
        scale, unit = (1e6, "µs") if self.seconds < 0.01 else (1, "s")
        text = f"{self.work}: {self.seconds * scale:,.2f} {unit}"
        if self.reference:
            speed = self.reference / self.seconds
            text += f" against {self.reference * scale:,.2f}, or {speed:.2f} × the speed"
        if self.bytes:
            text += f"; {self.bytes / 1e6:.1f} MB against {self.reference_bytes / 1e6:.1f}"
        return text


def best_times(*timers, repeats=7):
    turns = [[timer() for timer in timers] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*turns[1:], strict=True)]


def step_time(env, steps, clock=time.process_time):
    """Seconds a step, under random actions that are drawn beforehand."""
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]
    single = isinstance(env, gym.Env)

    def timer():
        env.reset(seed=0)
        start = clock()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if single and (terminated or truncated):
                env.reset()
        return (clock() - start) / steps

    return timer


def round_time(make_ranker, rounds, **keywords):
    """Seconds a round in `rank` and `update`, refits included and the env's time left out.

    Reading the CPU clock is a system call, too slow for single rounds. So the wall clock gives
    their share of the whole, whose CPU time is read once.
    """
    env = popbias_gym.PopularityBiasEnv("confounded", horizon=rounds, world_seed=1000, **keywords)
    ranker, spent, n_items = make_ranker(), 0.0, env.world.n_items
    observation, _ = env.reset(seed=1000)
    ranker.reset(env.problem, env.np_random)
    first, first_cpu = time.perf_counter(), time.process_time()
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
    return spent / (time.perf_counter() - first) * (time.process_time() - first_cpu) / rounds


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def env():
    """A step, against CartPole's."""
    large = {"scenario": "returning", "n_items": 3406, "slate_size": 20}
    envs = {
        "The default env": {},
        "1,000 items": {"n_items": 1000},
        "`trending`": {"scenario": "trending"},
        "`returning`": {"scenario": "returning"},
        "`returning`, N 3,406, M 20": large,
        "`confounded`, `dynamics=Dynamics`": {"scenario": "confounded", "dynamics": Dynamics},
        'The same, `comparator="none"`': {
            "scenario": "confounded",
            "dynamics": Dynamics,
            "comparator": "none",
        },
    }
    made = [gym.make("CartPole-v1"), *(gym.make(ENV, **keywords) for keywords in envs.values())]
    cartpole, *ours = best_times(*(step_time(each, 1000) for each in made), repeats=25)
    return [Row(name, own, cartpole) for name, own in zip(envs, ours, strict=True)]


def vector():
    """A step of each env in a batch, against one CartPole's."""
    envs = {"256 envs, `SyncVectorEnv`": (gym.make_vec(ENV, 256, "sync"), 10)}
    # Threads are timed over many steps, so that trying them out counts.
    for count, steps in ((256, 600), (2048, 75)):
        envs[f"{count:,} envs"] = gym.make_vec(ENV, count), steps
        envs[f"{count:,} envs, `threads=2`"] = gym.make_vec(ENV, count, threads=2), steps
    timed = [(gym.make("CartPole-v1"), 10_000), *envs.values()]
    single, *batches = best_times(*(step_time(*each, time.perf_counter) for each in timed))
    sizes = [each.num_envs for each, _ in envs.values()]
    return [Row(name, t / n, single) for name, t, n in zip(envs, batches, sizes, strict=True)]


def rankers():
    """A round with 100 items, against Vowpal Wabbit's."""
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "vowpal_wabbit.py"))
    peer = partial(example["VowpalWabbitRanker"], features=Context._fields[:2])
    timers = [partial(round_time, ranker, 10_000, n_items=100) for ranker in RANKERS.values()]
    theirs, *ours = best_times(partial(round_time, peer, 300, n_items=100), *timers, repeats=3)
    return [Row(f"`{name}`", own, theirs) for name, own in zip(RANKERS, ours, strict=True)]


def growth():
    """Ten times the items, users or rounds, against the usual size."""

    def env_time(n_items):
        return step_time(gym.make(ENV, n_items=n_items), 500)()

    def run_time(ranker, scenario, **keywords):
        start = time.process_time()
        popbias_gym.benchmark([ranker], scenario=scenario, seeds=[1000], progress=False, **keywords)
        return time.process_time() - start

    works = {"Env, 10,000 items": lambda times: env_time(1000 * times)}
    for name, ranker in RANKERS.items():
        works[f"`{name}`, 10,000 items"] = lambda times, ranker=ranker: round_time(
            ranker, 1000, n_items=1000 * times
        )
    for name, scenario, keyword, usual in (
        ("qp", "confounded", "horizon", 10_000),
        ("dynamic-qp", "confounded", "horizon", 10_000),
        ("myopic", "trending", "horizon", 3_000),
        ("mf", "returning", "n_users", 1_000),
        ("mf", "returning", "n_items", 1_000),
        ("mf", "returning", "horizon", 10_000),
    ):
        noun = {"horizon": "rounds"}.get(keyword, keyword.removeprefix("n_"))
        run = partial(run_time, name, scenario)
        works[f"`{name}` on `{scenario}`, {10 * usual:,} {noun}"] = (
            lambda times, run=run, keyword=keyword, usual=usual: run(**{keyword: usual * times})
        )
    for name, work in works.items():
        timers = partial(work, 10), partial(work, 1)
        timers[1]()
        yield Row(name, *(timer() for timer in timers), *map(peak_memory, timers))


def command_time(*arguments, **variables):
    start = time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | variables)
    return time.perf_counter() - start


def benchmark_time(options="", **variables):
    with tempfile.TemporaryDirectory() as out:
        arguments = "-m", "popbias_gym", "benchmark", *options.split(), "--out", out
        return command_time(*arguments, **variables)


def start():
    """Whole commands. A warm start is against importing Numba and Gymnasium."""
    first_step = (
        "import gymnasium, popbias_gym\n"
        f"env = gymnasium.make('{ENV}'); env.reset(); env.step([0, 1, 2])"
    )
    timers = (partial(command_time, "-c", code) for code in (first_step, "import numba, gymnasium"))
    yield Row("Import, make and step", *best_times(*timers, repeats=3))
    with tempfile.TemporaryDirectory() as cache:
        yield Row("The same, compiling", command_time("-c", first_step, NUMBA_CACHE_DIR=cache))
    with tempfile.TemporaryDirectory() as cache:
        yield Row("`popbias benchmark`, compiling", benchmark_time(NUMBA_CACHE_DIR=cache))


def jobs():
    """The default benchmark, once compiled, on two cores against one."""
    benchmark_time("--seeds 1 --horizon 300 --jobs 1")
    two, one = benchmark_time("--jobs 2"), benchmark_time("--jobs 1")
    return [Row("`popbias benchmark`", two, one), Row("The same with `--jobs 1`", one)]


GROUPS = {group.__name__: group for group in (env, vector, rankers, start, jobs, growth)}

if __name__ == "__main__":
    chosen = [name for name in sys.argv[1:] if name != "--csv"] or list(GROUPS)
    if not set(chosen) <= set(GROUPS):
        sys.exit(f"choose groups from {', '.join(GROUPS)}")
    if "--csv" in sys.argv:
        rows = [(name, *row) for name in chosen for row in GROUPS[name]()]
        csv.writer(sys.stdout).writerows([("group", *Row._fields), *rows])
    else:
        for name in chosen:
            print(GROUPS[name].__doc__)
            for row in GROUPS[name]():
                print(" ", row, flush=True)
