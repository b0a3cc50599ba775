import json
from functools import partial

import numpy as np
import pytest
from stable_baselines3 import SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

import popbias_gym
from agents import Context, DynamicQPRanker
from agents.sb3 import (
    Beliefs,
    PopularityBiasVecEnv,
    SB3Ranker,
    SlatePlanner,
    SlatePolicy,
    WelfareCallback,
)
from popbias_gym.envs.wrappers import FloatBoxes, ScaledCounts, ScoreActions, SelectionsOnly
from popbias_gym.ranking.episode import run_episode

FADING = {"popularity_half_life": 5, "item_lifetime": 10}


@pytest.mark.parametrize(
    "keywords", [{}, {**FADING, "choice": "position", "candidates": 4, "skill_gain": 0.2}]
)
def test_beliefs_are_dynamic_qps_estimates_and_start_afresh_in_each_world(small, keywords):
    plain, envs = (
        PopularityBiasVecEnv(2, seed=0, resample_world=True, **small, **keywords) for _ in "ab"
    )
    envs, rng = Beliefs(envs, bonus=2), np.random.default_rng(0)
    raw, believed = plain.reset(), envs.reset()
    for step in range(45):
        if step % 20 == 0:
            learner = DynamicQPRanker(plain.get_attr("problem")[1])
        context = Context.from_observation({key: value[1] for key, value in raw.items()})
        learner.rank(context)
        skilled = context._replace(selection_counts=np.full(6, 1e6)) if keywords else context
        estimates = learner.estimates(skilled)
        quality, sd = believed["quality_features"][1].reshape(6, 2).T
        assert quality == pytest.approx(estimates.quality.mean, abs=1e-5)
        assert believed["popularity_features"][1, ::2] == pytest.approx(estimates.ceiling.mean)
        assert believed["popularity"][1] == pytest.approx(estimates.popularity.mean)
        x, covariance = learner._read(skilled).quality, learner._estimator.covariance
        assert sd**2 == pytest.approx(
            (x @ covariance[: x.shape[1], : x.shape[1]] @ x.T).diagonal(), 1e-4
        )
        assert envs.observation_space.contains({key: value[1] for key, value in believed.items()})

        slates = np.array([rng.permutation(6)[:3] for _ in range(2)])
        (raw, reward, done, infos), (believed, shaped, _, last) = (
            plain.step(slates),
            envs.step(slates),
        )
        played = infos[1]["terminal_observation"] if done[1] else {k: v[1] for k, v in raw.items()}
        slate = played["slate"]
        selected = played.get("selected", slate == played["selection"]) > 0
        learner.update_round(context, slate, selected)
        assert shaped[1] == pytest.approx(reward[1] + 2 * sd[slate[selected]].sum(), abs=1e-5)
        assert not done[1] or envs.observation_space.contains(last[1]["terminal_observation"])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("agent", ["SlatePolicy", "stock", "SlatePlanner"])
def test_a_saved_model_plays_an_unseen_world_as_it_does_behind_the_wrapper(
    make, ppo, small, tmp_path, agent
):
    def wrapped(**keywords):
        env = make(**FADING, **keywords)
        return Beliefs(DummyVecEnv([lambda: ScoreActions(env) if agent == "stock" else env]))

    envs, logs = wrapped(resample_world=True), str(tmp_path)
    if agent == "SlatePlanner":
        model = SlatePlanner(envs, gradient_steps=3, seed=0, gamma=0.0)
    else:
        model = ppo(envs, SlatePolicy if agent == "SlatePolicy" else "MultiInputPolicy")
        model.tensorboard_log = logs if agent == "SlatePolicy" else None
    model.learn(32, WelfareCallback()).save(tmp_path / "model.zip")

    # The policy never meets the features, so their number may differ.
    unseen = {"world_seed": 7, "n_features": 3}
    envs, rewards = wrapped(**unseen), []
    envs.seed(5)
    observation = envs.reset()
    for _ in range(20):
        observation, reward, *_ = envs.step(model.predict(observation, deterministic=True)[0])
        rewards.append(reward[0])
    ranker, world = SB3Ranker(tmp_path / "model.zip"), make(**FADING, **unseen).unwrapped.world
    assert run_episode(ranker, world, 5).reward == pytest.approx(rewards, abs=1e-6)
    summary = popbias_gym.benchmark([ranker], world=world, seeds=1, progress=False).summary
    assert "behind Beliefs" in summary["note"].item()


def test_a_policy_of_format_3_shows_the_slates_that_it_did(make, fixtures):
    expected = json.loads((fixtures / "slate_policy_v3.json").read_text())
    ranker, world = SB3Ranker(fixtures / "slate_policy_v3.zip"), make(**FADING).unwrapped.world
    assert run_episode(ranker, world, 0).slate.tolist() == expected["slates"]


def test_what_it_cannot_learn_from_is_refused(make):
    def behind(wrapper, **keywords):
        return DummyVecEnv([lambda: wrapper(make(**keywords))])

    plain = behind(lambda env: env)
    changed = [behind(wrapper) for wrapper in (ScaledCounts, SelectionsOnly, FloatBoxes)]
    for envs in (*changed, Beliefs(plain), VecNormalize(plain, norm_obs_keys=["quality_features"])):
        with pytest.raises(ValueError, match="env's own observations"):
            Beliefs(envs)
    for keywords in ({"observe": "ids", "n_users": 2}, {"parameters": "per_position"}):
        with pytest.raises(ValueError, match="one quality for each item"):
            Beliefs(behind(lambda env: env, **keywords))
    with pytest.raises(ValueError, match="SB3 vector env"):
        Beliefs(make())


def test_sac_stores_the_beliefs_and_the_bonus_over_normalized_rewards(make, tmp_path):
    def trained(wrap):
        envs = Beliefs(wrap(DummyVecEnv([lambda: ScoreActions(make())])), bonus=1.0)
        options = {"buffer_size": 50, "policy_kwargs": {"net_arch": [8]}, "seed": 0}
        return SAC("MultiInputPolicy", envs, **options).learn(25)

    plain, scaled = trained(lambda envs: envs), trained(partial(VecNormalize, norm_obs=False))
    assert scaled.replay_buffer.rewards == pytest.approx(plain.replay_buffer.rewards)
    for part in ("observations", "next_observations"):
        for key, stored in getattr(plain.replay_buffer, part).items():
            assert getattr(scaled.replay_buffer, part)[key] == pytest.approx(stored)
    scaled.save(tmp_path / "model.zip")
    assert SB3Ranker(tmp_path / "model.zip").note.endswith("behind Beliefs")


def test_only_a_monitor_outside_counts_the_bonus(small):
    def episode_return(wrap):
        envs = wrap(PopularityBiasVecEnv(seed=0, **small))
        envs.reset()
        return [envs.step(np.array([[0, 1, 2]]))[3] for _ in range(20)][-1][0]["episode"]["r"]

    inside = episode_return(lambda envs: Beliefs(VecMonitor(envs), bonus=1.0))
    assert inside == episode_return(VecMonitor)
    assert episode_return(lambda envs: VecMonitor(Beliefs(envs, bonus=1.0))) > inside + 1
