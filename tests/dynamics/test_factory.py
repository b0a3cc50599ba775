"""Every copy of a dynamics starts afresh, whatever form the keyword has."""

import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from popbias_gym import Dynamics, PopularityBiasEnv, benchmark

RUN = {"scenario": "confounded", "n_items": 10, "horizon": 60, "seeds": 2, "progress": False}


class Backlash(Dynamics):
    def __init__(self, state):
        self.taken = state["taken"]

    def popularity(self, user):
        return np.where(self.taken < 3, super().popularity(user), -3)

    def after_round(self, user, slate, selected):
        self.taken[slate[selected]] += 1


def regrets(dynamics):
    return benchmark("random", dynamics=dynamics, **RUN).runs["regret"].tolist()


@pytest.mark.parametrize(
    "form",
    [
        lambda state: partial(Backlash, state),
        lambda state: partial(Backlash, state=state),
        lambda state: lambda: Backlash(state),
        Backlash,
    ],
)
def test_no_state_leaks_through_the_arguments(form):
    state = {"taken": np.zeros(10)}
    assert regrets(form(state)) == regrets(lambda: Backlash({"taken": np.zeros(10)}))
    assert not state["taken"].any()


@pytest.mark.filterwarnings("error")
def test_no_state_leaks_through_a_class_attribute():
    class Shared(Backlash):
        taken = np.zeros(10)

        def __init__(self):
            pass

    assert regrets(Shared) == regrets(Backlash({"taken": np.zeros(10)}))
    assert not Shared.taken.any()


def test_state_that_is_written_to_the_class_itself_is_warned_of():
    class Global(Dynamics):
        rounds = 0

        def after_round(self, user, slate, selected):
            Global.rounds += 1

    with pytest.warns(UserWarning, match="Global.rounds changed during an episode"):
        regrets(Global)


@pytest.mark.parametrize("name", ["item_age", "round", "world", "selection_counts"])
def test_an_argument_that_the_model_would_replace_is_refused(name):
    class Stale(Dynamics):
        def __init__(self):
            setattr(self, name, 50)

    with pytest.raises(ValueError, match=f"Stale sets self.{name}, which the env replaces"):
        PopularityBiasEnv(dynamics=Stale)


def test_an_env_can_be_pickled_after_its_file_has_been_loaded_again(tmp_path):
    file = tmp_path / "mine.py"
    file.write_text("import popbias_gym\nclass Mine(popbias_gym.Dynamics):\n    pass\n")
    env = PopularityBiasEnv(dynamics=f"{file}:Mine")
    env.reset(seed=0)
    PopularityBiasEnv(dynamics=f"{file}:Mine")
    assert pickle.loads(pickle.dumps(env)).step([0, 1, 2])[1:] == env.step([0, 1, 2])[1:]


def test_the_vector_envs_memory_limit_holds_under_dynamics():
    with pytest.raises(ValueError, match="over the limit"):
        gym.make_vec(
            "PopularityBias-v0", 4096, scenario="returning", n_users=10**6, dynamics="churn"
        )
