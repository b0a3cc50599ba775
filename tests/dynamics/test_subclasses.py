"""A user's own dynamics: what it changes, where it works, and how its faults are reported."""

import copy
import pickle
from functools import partial
from itertools import permutations

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

from agents import MyopicRanker, OptimalRanker, QualityRanker, RandomRanker
from popbias_gym import Context, PopularityBiasEnv, make_world
from popbias_gym.dynamics import Churn, Dynamics
from popbias_gym.envs.recording import RecordSlates
from popbias_gym.ranking.episode import RankerError, run_episode

ID, N = "PopularityBias-v0", 5
SMALL = {"scenario": "confounded", "n_items": N, "slate_size": 2, "horizon": 30}


class Restless(Dynamics):
    """It uses every method, and its generator."""

    def __init__(self, limit=3):
        self.limit = limit

    def reset(self):
        self.taken = np.zeros(N)

    def available(self, user):
        return np.arange(N) < self.round % (N + 1)

    def quality(self, user):
        return super().quality(user) - self.taken / 10 + self.rng.normal(size=N)

    def popularity(self, user):
        return np.where(self.taken < self.limit, super().popularity(user), -3)

    def after_round(self, user, slate, selected):
        self.taken[slate[selected]] += 1


def test_regret_is_against_the_best_slate_of_a_copy_with_its_own_state():
    calls = {}

    class Watched(Restless):
        def quality(self, user):
            self.seen = [super().quality(user)]
            return self.seen[0]

        def after_round(self, user, slate, selected):
            seen = self.seen[0], self.pull, np.flatnonzero(self.available(user)), slate
            calls.setdefault(id(self), []).append(seen)
            super().after_round(user, slate, selected)

        def popularity(self, user):
            self.pull = super().popularity(user)
            return self.pull

    def value(quality, popularity, slate):
        slate = np.array(slate, int)
        weights = np.exp(quality[slate] + popularity[slate] + [0, -0.25][: len(slate)])
        return weights @ quality[slate] / (1 + weights.sum())

    episode = run_episode(RandomRanker(), make_world(**SMALL), 0, dynamics=Watched)
    for t, ((*own, _, slate), (*other, items, _)) in enumerate(zip(*calls.values(), strict=True)):
        best = max(value(*other, each) for each in permutations(items, min(2, len(items))))
        assert episode.expected_utility[t] == pytest.approx(value(*own, slate), abs=1e-12)
        assert episode.regret[t] == pytest.approx(best - value(*own, slate), abs=1e-12)
    assert t == 29
    assert (episode.slate[::6] == -1).all()
    assert not episode.expected_utility[::6].any()


def test_the_myopic_oracle_follows_in_every_kind_of_loop():
    assert not run_episode(MyopicRanker(), make_world(**SMALL), 0, dynamics=Restless).regret.any()
    env = gym.make(ID, **SMALL, dynamics=Restless)
    ranker, (observation, _) = MyopicRanker(env), env.reset(seed=0)
    for _ in range(30):
        earlier = Context.from_observation(observation)
        observation, *_, info = env.step(ranker.rank(earlier))
        assert info["regret"] == 0
    env.reset()
    with pytest.raises(ValueError, match="not that env's latest observation"):
        ranker.rank(earlier)
    for mode in ("vector_entry_point", "sync"):
        envs = gym.make_vec(ID, 3, mode, **SMALL, dynamics=Restless)
        ranker, (observation, _) = MyopicRanker(envs), envs.reset(seed=0)
        for _ in range(40):
            observation, *_, info = envs.step(ranker.predict(observation)[0])
            assert not info["regret"].any()


def test_the_quality_oracle_follows_and_the_optimal_one_refuses():
    class Contrary(Dynamics):
        def quality(self, user):
            return -super().quality(user)

    world = make_world(**SMALL)
    opposite = make_world(world=world, comparator="myopic")
    vars(opposite).update(theta=-world.theta)
    ours = run_episode(QualityRanker(), world, 0, dynamics=Contrary)
    np.testing.assert_array_equal(ours.slate, run_episode(QualityRanker(), opposite, 0).slate)
    with pytest.raises(RankerError, match=r"cannot foresee Contrary\.quality"):
        run_episode(OptimalRanker(), world, 0, dynamics=Contrary)
    with pytest.raises(ValueError, match="cannot foresee"):
        OptimalRanker(gym.make(ID, world=world, dynamics=Contrary))


def regrets(env, rounds=20):
    return [env.step([0, 1])[4]["regret"] for _ in range(rounds)]


def started(**keywords):
    env = gym.make(ID, **SMALL, **keywords)
    env.reset(seed=0)
    return env


def test_every_form_gives_the_same_episodes(tmp_path):
    file = tmp_path / "mine.py"
    file.write_text("import popbias_gym.dynamics as d\nmine = d.Churn(0.9)")
    instance = Churn(0.9)
    forms = instance, partial(Churn, 0.9), lambda: Churn(0.9), f"{file}:mine"
    envs = [started(n_users=2, dynamics=form) for form in forms]
    envs.append(gym.make(EnvSpec.from_json(envs[-1].spec.to_json())))
    envs[-1].reset(seed=0)
    first, *others = map(regrets, envs)
    assert others == [first] * 4
    assert first != regrets(started(n_users=2, dynamics="churn"))
    assert not hasattr(instance, "satisfaction")
    envs[0].reset(seed=0)
    assert regrets(envs[0]) == first


def test_it_passes_the_checker_and_survives_copying_and_recording():
    check_env(PopularityBiasEnv(**SMALL, dynamics=Restless), skip_render_check=True)
    env = RecordSlates(started(dynamics=Restless))
    env.reset(seed=0)
    regrets(env, 8)
    assert env.log.groupby("round").size().to_dict() == {1: 1, 2: 2, 3: 2, 4: 2, 5: 2, 7: 1}
    envs = started(n_users=3, dynamics="boredom")
    regrets(envs)
    assert (
        regrets(copy.deepcopy(envs)) == regrets(pickle.loads(pickle.dumps(envs))) == regrets(envs)
    )


def test_scores_are_not_asked_for_after_the_last_round():
    class Seasons(Dynamics):
        def quality(self, user):
            return super().quality(user) + np.arange(30)[self.round]

    envs = gym.make_vec(ID, 2, **SMALL, dynamics=Seasons)
    envs.reset(seed=0)
    values = [envs.step([[0, 1]] * 2)[4]["expected_utility"][0] for _ in range(32)]
    assert (values[29] > 25, values[30], values[31] < 2) == (True, 0, True)


@pytest.mark.parametrize(
    ("method", "result", "message"),
    [
        ("quality", lambda: 1 / 0, "raised ZeroDivisionError: division by zero"),
        ("after_round", lambda: {}["x"], "raised KeyError"),
        ("quality", lambda: [0, np.nan, 0, 0, 0], "returned NaN for item 1"),
        ("popularity", lambda: np.full(N, -np.inf), "returned -inf for item 0"),
        ("popularity", lambda: np.zeros((N, 1)), r"returned shape \(5, 1\) .* shape \(5,\)"),
        ("popularity", lambda: np.ma.masked_less(np.arange(N), 1), "returned NaN for item 0"),
        ("quality", lambda: None, "returned None"),
        ("available", lambda: np.arange(N), "returned 2; return True or False"),
        ("available", lambda: [np.nan] * N, "returned NaN"),
        ("available", lambda: True, "returned True; return an array"),
    ],
)
def test_a_fault_names_the_class_the_method_and_the_round(method, result, message):
    def faulty(self, *arguments):
        return result() if self.round == 4 else getattr(Dynamics, method)(self, *arguments)

    kind, message = (
        type("Mine", (Dynamics,), {method: faulty}),
        f"^Mine.{method}, in round 5, {message}",
    )
    env = started(dynamics=kind)
    with pytest.raises(ValueError, match=message):
        regrets(env)
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0, 1])
    env.reset()
    regrets(env, 3)
    with pytest.raises(ValueError, match=message):
        run_episode(MyopicRanker(), env.unwrapped.world, 0, dynamics=kind)


@pytest.mark.parametrize(
    ("methods", "meant"),
    [
        ({"update": lambda self, user, slate, selected: None}, "after_round"),
        ({"is_available": lambda self, user: None}, "available"),
        ({"similarity": lambda self, user: None, "restock": lambda self: None}, None),
        ({"qualities": lambda self, user: None, "quality": lambda self, user: user.quality}, None),
    ],
)
def test_a_misnamed_method_gets_a_warning_and_a_helper_none(methods, meant, recwarn):
    started(dynamics=type("Mine", (Dynamics,), methods))
    expected = f"the env never calls Mine.{next(iter(methods))}; name it {meant} if"
    assert [str(each.message).startswith(expected) for each in recwarn] == [True] * bool(meant)


@pytest.mark.parametrize("name", ["recent_selections", "quality"])
def test_state_may_not_hide_the_models_own(name):
    kind = type("Mine", (Dynamics,), {"reset": lambda self: setattr(self, name, [])})
    with pytest.raises(ValueError, match=f"^Mine.reset, before round 1, left self.{name} set"):
        started(dynamics=kind)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"dynamics": "chrun"}, "did you mean 'churn'"),
        ({"dynamics": RandomRanker}, "RandomRanker is not a name or a subclass"),
        ({"dynamics": partial(Restless, size=1)}, "Restless cannot be made: TypeError"),
        ({"dynamics": lambda kept=Restless(): kept}, "does not make a new Dynamics"),  # noqa: B008
        ({"dynamics": "churn"}, "needs users who return.*n_users"),
        ({"dynamics": Restless, "comparator": "quality"}, "no known saturation"),
        ({"dynamics": Dynamics, "parameters": "slate"}, "whatever its position"),
        ({"dynamics": Dynamics, "threads": 2}, "threads cannot take effect"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make_vec(ID, 2, **SMALL, **keywords)
