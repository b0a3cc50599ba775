"""A dynamics' state, as extra observations, as measurements and through the live copy."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from agents import RandomRanker
from popbias_gym import Dynamics, PopularityBiasEnv, Ranker, Results, benchmark, make_world
from popbias_gym.envs.wrappers import ScaledCounts, SelectionsOnly
from popbias_gym.ranking.episode import run_episode

ID, N = "PopularityBias-v0", 5
SMALL = {"scenario": "confounded", "n_items": N, "slate_size": 2, "horizon": 30}
RUN = {**SMALL, "seeds": 2, "progress": False}


class Fame(Dynamics):
    def reset(self):
        self.fame = np.zeros(N)

    def after_history(self, history):
        np.add.at(self.fame, history.item, history.selected)

    def after_round(self, user, slate, selected):
        self.fame[slate[selected]] += 1

    def extra_observations(self, user):
        return {"fame": self.fame, "both": np.c_[self.fame, -self.fame], "total": self.fame.sum()}

    def measurements(self):
        return {"famous": self.fame.sum()}


class ByFame(Ranker):
    def rank(self, context):
        assert context.extra["fame"].tolist() == context.selection_counts.tolist()
        assert context.extra["total"] == context.selection_counts.sum()
        return np.argsort(-context.extra["fame"])[:2]


@pytest.mark.parametrize("wrapper", [gym.Wrapper, SelectionsOnly, ScaledCounts])
def test_the_env_shows_the_state_of_the_copy_that_the_agent_meets(wrapper):
    env = wrapper(gym.make(ID, **SMALL, dynamics=Fame))
    env.reset(seed=0)
    seen = [env.step([3, 4])[0] for _ in range(30)]
    fame = env.unwrapped.dynamics.fame
    assert fame[3:].all()
    assert not fame[:3].any()
    assert seen[-1]["both"].reshape(N, 2).T.tolist() == [list(fame), list(-fame)]
    assert seen[0]["total"] < seen[-1]["total"] == fame.sum()
    assert all(observation in env.observation_space for observation in seen)


@pytest.mark.filterwarnings("error")
def test_gymnasiums_checker_passes_with_extra_observations():
    check_env(gym.make(ID, **SMALL, dynamics=Fame).unwrapped)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_each_episode_of_a_vector_env_has_its_own_state_and_predict_passes_it_on(mode):
    envs = gym.make_vec(ID, 2, mode, **SMALL, dynamics=Fame)
    ranker, (observation, _) = ByFame(envs), envs.reset(seed=1)
    for _ in range(20):
        observation = envs.step(ranker.predict(observation)[0])[0]
    live = [model.fame.tolist() for model in envs.unwrapped.get_attr("dynamics")]
    assert observation["fame"].tolist() == live
    assert live[0] != live[1]
    assert envs.unwrapped.get_attr("np_random_seed") == (1, 2)


def test_get_attr_refuses_what_episodes_do_not_have():
    with pytest.raises(AttributeError, match="holds episodes, not envs"):
        gym.make_vec(ID, 2).get_attr("step")


def test_there_is_no_live_copy_without_dynamics_or_before_a_reset():
    assert PopularityBiasEnv().dynamics is None
    with pytest.raises(gym.error.ResetNeeded):
        _ = PopularityBiasEnv(**SMALL, dynamics=Fame).dynamics


def test_after_history_is_given_the_rows_before_round_1():
    env = PopularityBiasEnv(**SMALL, n_users=9, history="random", dynamics=Fame)
    observation, _ = env.reset(seed=0)
    assert observation["total"] == env.history.selected.sum() > 0


def test_measurements_become_curves_and_columns_with_workers_and_after_resuming(tmp_path):
    call = {**RUN, "dynamics": Fame, "out": tmp_path}
    metrics = {"top": lambda run: run.dynamics.fame.sum()}
    first = benchmark([ByFame, "random"], metrics=metrics, jobs=2, **call)
    assert first.runs["famous"].tolist() == first.runs["selections"].tolist()
    assert first.runs["top"].tolist() == first.runs["selections"].tolist()
    assert first.curves["famous"].tolist() == first.curves["selections"].tolist()
    assert Results.load(tmp_path).curves.equals(first.curves)
    assert "famous" in first.plot("famous").axes[0].get_ylabel().lower()
    assert any("famous" in plot.name for plot in (tmp_path / "plots").iterdir())


def test_only_a_ranker_that_needs_the_world_gets_the_live_copy():
    class Peeking(Ranker):
        needs_world = True

        def rank(self, context):
            assert self.dynamics.fame.tolist() == context.selection_counts.tolist()
            return [0, 1]

    class Cheating(Peeking):
        needs_world = False

    with pytest.warns(UserWarning, match="Cheating"):
        errors = benchmark([Peeking, Cheating], dynamics=Fame, **RUN).failures
    assert set(errors["ranker"]) == {"Cheating"}
    assert "needs_world" in errors["error"][0]


def test_watching_does_not_change_an_episode():
    class Noisy(Dynamics):
        def quality(self, user):
            return user.quality + self.rng.normal(size=N)

    class Watched(Noisy):
        def measurements(self):
            return {"draw": self.rng.random()}

    world = make_world(**SMALL)
    episodes = [run_episode(RandomRanker(), world, 0, dynamics=one) for one in (Noisy, Watched)]
    assert episodes[0].regret.tolist() == episodes[1].regret.tolist()


def faulty(method, result):
    def answer(self, *_):
        return result(self.round)

    return type("Faulty", (Dynamics,), {method: answer})


@pytest.mark.parametrize(
    ("method", "result", "message"),
    [
        ("extra_observations", lambda t: {"slate": 1}, "round 1.*'slate', which is in use"),
        ("extra_observations", lambda t: {"x": np.ones(2)}, r"round 1.*shape \(2,\)"),
        ("extra_observations", lambda t: {"x": np.ones((N, 1 + (t > 2)))}, "round 4.*keep its"),
        ("extra_observations", lambda t: {"x": np.nan if t == 2 else 0}, "round 3.*NaN in 'x'"),
        ("extra_observations", lambda t: {"xy"[t > 2]: 0}, "round 4.*the same keys"),
        ("extra_observations", lambda t: {"x": "many"}, "round 1.*return numbers"),
        ("measurements", lambda t: {"welfare": 1}, "round 1.*'welfare', which is in use"),
        ("measurements", lambda t: {"x": np.nan if t == 2 else 0}, "round 3.*NaN for 'x'"),
        ("measurements", lambda t: {"x": np.ones(N)}, r"round 1.*shape \(5,\)"),
        ("measurements", lambda t: [1], "round 1.*return a dict"),
    ],
)
def test_a_fault_names_the_class_the_method_and_the_round(method, result, message):
    with pytest.raises(ValueError, match=f"Faulty.{method}, in {message}"):
        benchmark("random", dynamics=faulty(method, result), **RUN)


def test_a_released_subclass_may_hold_data_under_a_later_methods_name():
    class Older(Dynamics):
        def reset(self):
            self.measurements = []

        def after_round(self, user, slate, selected):
            self.measurements.append(selected.sum())

    episode = run_episode(RandomRanker(), make_world(**SMALL), 0, dynamics=Older)
    assert len(episode.dynamics.measurements) == 30


def test_rng_for_gives_every_ranker_the_same_draws_and_rng_does_not():
    class Shocks(Dynamics):
        def reset(self):
            self.fixed, self.loose = [], []

        def after_round(self, user, slate, selected):
            self.rng.random(selected.sum() + slate[0])
            self.loose.append(self.rng.random())
            self.fixed.append((self.rng_for("a").random(), self.rng_for("b").random()))

    def played(ranker, seed):
        return run_episode(ranker, make_world(**SMALL), seed, dynamics=Shocks).dynamics

    class First(Ranker):
        def rank(self, context):
            return [0, 1]

    one, other, elsewhere = played(First(), 0), played(RandomRanker(), 0), played(First(), 1)
    assert one.fixed == other.fixed
    assert one.loose != other.loose
    assert len(np.unique(one.fixed + elsewhere.fixed)) == 2 * 2 * 30


@pytest.mark.parametrize("dynamics", [None, Fame])
def test_without_a_comparator_the_episode_is_the_same_but_has_no_regret(dynamics):
    envs = [PopularityBiasEnv(**SMALL, dynamics=dynamics, comparator=c) for c in ("none", None)]
    for env in envs:
        env.reset(seed=0)
    for _ in range(30):
        (*alone, info), (*compared, fuller) = (env.step([1, 3]) for env in envs)
        np.testing.assert_equal(alone, compared)
        assert info == {key: value for key, value in fuller.items() if key != "regret"}


def test_without_a_comparator_one_copy_plays_and_a_benchmark_refuses():
    copies = set()

    class Counted(Dynamics):
        def after_round(self, user, slate, selected):
            copies.add(id(self))

    env = PopularityBiasEnv(**SMALL, dynamics=Counted, comparator="none")
    env.reset(seed=0)
    env.step([0, 1])
    assert len(copies) == 1
    with pytest.raises(ValueError, match="is for training"):
        benchmark("random", comparator="none", **RUN)
