import copy
import zipfile
from contextlib import nullcontext
from functools import partial

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import popbias_gym
from agents.sb3 import SB3Ranker, SlatePolicy, WelfareCallback, loading
from popbias_gym.envs.wrappers import (
    DiscreteSlates,
    FloatBoxes,
    ScaledCounts,
    ScoreActions,
    SelectionsOnly,
)
from popbias_gym.ranking.episode import run_episode

STOCK = "MultiInputPolicy"
BOXES = ["selection_counts", "quality_features", "popularity_features"]
ON_POLICY = {"n_steps": 16, "batch_size": 16, "n_epochs": 1}
OFF_POLICY = {"learning_starts": 28, "batch_size": 8, "buffer_size": 50}


def own_rewards(model, envs, seed):
    """An episode through SB3's own `predict`, behind the wrappers of training."""
    if isinstance(envs, VecNormalize):
        envs.training = envs.norm_reward = False
    envs.seed(seed)
    observation, state, rewards, done = envs.reset(), None, [], [False]
    while not done[0]:
        action, state = model.predict(observation, state, deterministic=True)
        observation, reward, done, _ = envs.step(action)
        rewards.append(reward[0])
    return pytest.approx(rewards, abs=1e-6)


def normalized(env, keys=BOXES, **options):
    return VecNormalize(DummyVecEnv([lambda: env]), norm_obs_keys=keys, **options)


@pytest.mark.parametrize(
    ("algorithm", "policy", "wrappers", "options"),
    [
        (PPO, SlatePolicy, [], ON_POLICY),
        (PPO, SlatePolicy, [ScaledCounts], ON_POLICY),
        (PPO, STOCK, [], ON_POLICY),
        (PPO, STOCK, [ScoreActions], {**ON_POLICY, "use_sde": True}),
        (A2C, STOCK, [SelectionsOnly, ScaledCounts], {}),
        (RecurrentPPO, "MultiInputLstmPolicy", [], ON_POLICY),
        (SAC, STOCK, [ScoreActions, ScaledCounts], OFF_POLICY),
        (TD3, STOCK, [ScoreActions], OFF_POLICY),
        (DQN, STOCK, [DiscreteSlates], OFF_POLICY),
    ],
)
def test_a_saved_model_plays_as_it_does_in_sb3(
    make, tmp_path, algorithm, policy, wrappers, options
):
    env = make()
    for wrapper in wrappers:
        env = wrapper(env)
    sizes = {"net_arch": [16], **({"lstm_hidden_size": 8} if algorithm is RecurrentPPO else {})}
    model = algorithm(policy, env, seed=0, policy_kwargs=sizes, **options).learn(32)
    model.save(tmp_path / "model")
    expected, world = own_rewards(model, model.get_env(), 5), env.unwrapped.world
    for ranker in (SB3Ranker(model), SB3Ranker.from_argument(str(tmp_path / "model"))):
        assert ranker.trained_on == world.fingerprint
        assert run_episode(ranker, world, 5).reward == expected
        shipped = cloudpickle.loads(cloudpickle.dumps(copy.deepcopy(ranker)))
        assert run_episode(shipped, world, 5).reward == expected


@pytest.mark.parametrize("keys", [BOXES, ["selection_counts"], ["quality_features"]])
@pytest.mark.parametrize(("algorithm", "options"), [(PPO, ON_POLICY), (DQN, OFF_POLICY)])
def test_vec_normalize_is_reproduced_or_asked_for(make, tmp_path, keys, algorithm, options):
    envs = normalized(DiscreteSlates(make()), keys, clip_obs=2.0)
    model, world = algorithm(STOCK, envs, seed=0, **options).learn(32), make().unwrapped.world
    path, statistics = tmp_path / "model.zip", tmp_path / "statistics.pkl"
    model.save(path)
    envs.save(statistics)
    with pytest.raises(ValueError, match=r"behind VecNormalize.*model\.zip\+vecnormalize\.pkl"):
        SB3Ranker(path)
    rankers = (
        SB3Ranker(model),
        SB3Ranker.from_argument(f"{path}+{statistics}"),
        SB3Ranker(algorithm.load(path, env=envs)),
    )
    expected = own_rewards(model, envs, 5)
    assert all(run_episode(ranker, world, 5).reward == expected for ranker in rankers)


FADING = {"popularity_half_life": 5, "item_lifetime": 10, "choice": "position", "candidates": 4}
USED_UP = {"n_users": 2, "observe": "ids", "repeats": False, "choice": "cascade"}


@pytest.mark.parametrize("keywords", [FADING, USED_UP])
@pytest.mark.parametrize(
    ("policy", "wrappers"),
    [
        (SlatePolicy, [ScaledCounts]),
        (SlatePolicy, [FloatBoxes, partial(normalized, keys=None)]),
        (STOCK, []),
        (STOCK, [ScoreActions, FloatBoxes, partial(normalized, keys=None)]),
        (STOCK, [DiscreteSlates, ScaledCounts]),
    ],
)
def test_every_key_is_reproduced(make, ppo, keywords, policy, wrappers):
    env = make(**keywords)
    world = env.unwrapped.world
    for wrapper in wrappers:
        env = wrapper(env)
    model = ppo(env, policy).learn(16)
    ranker = SB3Ranker(model)
    assert run_episode(ranker, world, 5).reward == own_rewards(model, model.get_env(), 5)


@pytest.mark.parametrize("keywords", [FADING, USED_UP])
@pytest.mark.parametrize("numbered", [False, True])
def test_a_maskable_model_gets_its_masks_and_repairs_are_counted(make, ppo, keywords, numbered):
    env = DiscreteSlates(make(**keywords)) if numbered else make(**keywords)
    model, (observation, _) = ppo(env, STOCK, MaskablePPO), env.reset(seed=5)
    slates, repaired = [], []
    for _ in range(20):
        masks = env.get_wrapper_attr("action_masks")()
        action, _ = model.predict(observation, action_masks=masks, deterministic=True)
        observation, *_, info = env.step(action)
        slates.append(np.where(observation["slate"] < 6, observation["slate"], -1))
        repaired.append(info["repaired"])
    episode = run_episode(SB3Ranker(model), env.unwrapped.world, 5)
    np.testing.assert_array_equal(np.append(episode.item_slot, -1)[episode.slate], slates)
    assert episode.repaired.tolist() == repaired
    # Each position has a mask of its own, so only numbered slates never repeat an item.
    assert any(repaired) != numbered


@pytest.mark.parametrize(
    ("trained", "met", "message"),
    [
        ({}, USED_UP, 'features, which this world does not show; set observe="features"'),
        (USED_UP, {}, 'user, which this world does not show; set observe="ids"'),
        (USED_UP, {**USED_UP, "n_users": 3}, "n_users=2"),
        (FADING, {"popularity_half_life": 5}, "item_age.*set item_lifetime"),
    ],
)
def test_a_world_that_lacks_what_the_model_reads_is_refused(make, ppo, trained, met, message):
    with pytest.raises(ValueError, match=message):
        SB3Ranker(ppo(make(**trained), STOCK)).check_problem(make(**met).unwrapped.problem)


def test_a_model_of_the_first_format_keeps_to_available_items(make, fixtures):
    env = make(**FADING)
    ranker, (observation, _) = SB3Ranker(fixtures / "slate_policy_v1.zip", env), env.reset(seed=0)
    for _ in range(20):
        slate, _ = ranker.predict(observation)
        assert observation["available"][slate].all()
        observation, *_ = env.step(slate)


def test_a_flipped_bit_gives_the_same_model_or_a_clear_error(fixtures, tmp_path):
    whole, path = (fixtures / "slate_policy_v1.zip").read_bytes(), tmp_path / "model.zip"
    weights, refusals = loading.read_model(fixtures / "slate_policy_v1.zip")[1], []
    # The end of the file holds zip's directory, which has no checksum of its own.
    for place in [*range(0, len(whole), 2_003), *range(len(whole) - 400, len(whole), 7)]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            found = loading.read_model(path)[1]
        except ValueError as error:
            refusals.append(str(error))
        else:
            assert all(torch.equal(found[name], value) for name, value in weights.items())
    assert refusals
    assert all("truncated or damaged" in message for message in refusals)


def test_the_callback_stores_the_latest_statistics_in_the_model(make, ppo, tmp_path):
    envs = normalized(make())
    model = ppo(envs, STOCK).learn(48, callback=WelfareCallback())
    model.save(tmp_path / "model.zip")
    PPO.load(tmp_path / "model.zip").save(tmp_path / "again.zip")
    episode = run_episode(SB3Ranker(tmp_path / "again.zip"), make().unwrapped.world, 5)
    assert episode.reward == own_rewards(model, envs, 5)


def test_normalized_rewards_need_no_statistics(make, ppo, tmp_path):
    envs = normalized(make(), None, norm_obs=False)
    model = ppo(envs).learn(16)
    model.save(tmp_path / "model.zip")
    episode = run_episode(SB3Ranker(tmp_path / "model.zip"), make().unwrapped.world, 5)
    assert episode.reward == own_rewards(model, envs, 5)


@pytest.mark.parametrize("scale", [0.2, 1, 6])
@pytest.mark.parametrize("keys", [None, ["quality_features"]])
def test_with_features_of_wide_bounds_statistics_are_asked_for_only_if_used(
    ppo, tmp_path, scale, keys
):
    features = scale * np.random.default_rng(0).random((8, 6, 2))
    features[0, 0] += 1.1
    world = popbias_gym.World.from_arrays(features, features, [0.1, 0.1], [0.1, 0.1])
    envs = normalized(popbias_gym.PopularityBiasEnv(world=world), keys, norm_obs=bool(keys))
    ppo(envs).learn(16).save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="behind VecNormalize") if keys else nullcontext():
        SB3Ranker(tmp_path / "model.zip")


def test_the_wrong_statistics_are_refused(make, ppo, tmp_path):
    model = ppo(make())
    with pytest.raises(ValueError, match="other observations"):
        SB3Ranker(model, vec_normalize=normalized(make(n_items=7)))
    (tmp_path / "text.pkl").write_text("mean,var\n")
    with pytest.raises(ValueError, match=r"not written by VecNormalize\.save"):
        SB3Ranker(model, vec_normalize=tmp_path / "text.pkl")


def test_sampling_follows_the_seed_and_leaves_torch_s_generator_alone(make, ppo):
    model, world = ppo(make()), make().unwrapped.world
    before = torch.get_rng_state()
    ranker = SB3Ranker(model, deterministic=False)
    first, again = (run_episode(ranker, world, 1).selection.tolist() for _ in range(2))
    assert first == again != run_episode(SB3Ranker(model), world, 1).selection.tolist()
    assert torch.equal(torch.get_rng_state(), before)


def test_further_training_does_not_change_the_ranker(make, ppo):
    model, world = ppo(normalized(make()), STOCK).learn(16), make().unwrapped.world
    ranker = SB3Ranker(model)
    before = run_episode(ranker, world, 0).regret
    model.learn(32)
    assert np.array_equal(run_episode(ranker, world, 0).regret, before)
    assert not np.array_equal(run_episode(SB3Ranker(model), world, 0).regret, before)


def test_evaluate_policy_takes_it_in_place_of_the_model(make, ppo):
    envs = DummyVecEnv([make] * 2)
    model, returns = ppo(envs, STOCK).learn(32), []
    for agent in (model, SB3Ranker(model, envs)):
        envs.seed(3)
        returns.append(evaluate_policy(agent, envs, 4, return_episode_rewards=True, warn=False))
    assert returns[0] == returns[1]


def test_the_benchmark_says_how_it_was_trained_and_warns_in_another_world(
    make, ppo, small, tmp_path, recwarn
):
    ppo(make(world_seed=3, reward="click"), STOCK).learn(16).save(tmp_path / "model.zip")
    options = {"seeds": 2, "progress": False, **small}
    results = popbias_gym.benchmark([f"sb3:{tmp_path / 'model.zip'}"], world_seed=3, **options)
    assert not recwarn
    [note] = results.summary["note"]
    assert "trained beforehand, for 16 steps, on confounded" in note
    assert "world_seed=3) with reward=click" in note
    with pytest.warns(UserWarning, match="trained"):
        popbias_gym.benchmark([f"sb3:{tmp_path / 'model.zip'}"], **options)


@pytest.mark.parametrize(
    ("policy", "keywords"),
    [(STOCK, {"n_items": 7}), (STOCK, {"slate_size": 2}), (SlatePolicy, {"n_features": 3})],
)
def test_sizes_that_the_policy_cannot_rank_are_refused(make, ppo, policy, keywords):
    with pytest.raises(ValueError, match="was trained with"):
        SB3Ranker(ppo(make(), policy), make(**keywords))


def test_slate_policy_fills_a_slate_of_any_size(make, ppo):
    env = make(n_items=9, slate_size=5)
    slate, _ = SB3Ranker(ppo(make()), env).predict(env.reset(seed=0)[0])
    assert len(set(slate)) == 5


def test_other_envs_and_wrappers_are_refused(make, ppo):
    rescaled = gym.wrappers.RescaleAction(ScoreActions(make()), np.float32(0), np.float32(1))
    for model in (
        ppo(gym.make("CartPole-v1"), "MlpPolicy"),
        ppo(gym.wrappers.FlattenObservation(make()), "MlpPolicy"),
        ppo(gym.wrappers.FilterObservation(make(), ["quality_features"]), STOCK),
        ppo(rescaled, STOCK),
        ppo(gym.wrappers.FrameStackObservation(make(), 2), STOCK),
        ppo(VecFrameStack(DummyVecEnv([lambda: FloatBoxes(make())]), 2), STOCK),
    ):
        with pytest.raises(ValueError, match="cannot reproduce"):
            SB3Ranker(model)


def test_what_is_not_a_model_is_refused(fixtures, tmp_path):
    whole = (fixtures / "slate_policy_v1.zip").read_bytes()
    (tmp_path / "cut.zip").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "flipped.zip").write_bytes(whole[:500] + b"?" + whole[501:])
    (tmp_path / "empty.zip").touch()
    with zipfile.ZipFile(tmp_path / "photos.zip", "w") as archive:
        archive.writestr("cat.txt", "")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="not a Stable-Baselines3 model, or is truncated"):
            SB3Ranker(path)
    with pytest.raises(FileNotFoundError, match=r"model\.save"):
        SB3Ranker(tmp_path / "absent.zip")
    with pytest.raises(ValueError, match="SB3 model or the path"):
        SB3Ranker(PPO)


def test_the_benchmark_says_how_to_give_it_a_model(make, ppo):
    with pytest.raises(ValueError, match=r"give agents\.sb3\.SB3Ranker\(model\)"):
        popbias_gym.benchmark({"ppo": ppo(make())})
    with pytest.raises(ValueError, match=r"give an instance, .* sb3:model\.zip"):
        popbias_gym.benchmark([SB3Ranker])


def test_a_tilde_is_the_home_folder_as_no_shell_expands_it_after_sb3(
    make, ppo, tmp_path, monkeypatch
):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    ppo(env := make()).save(tmp_path / "model")
    assert SB3Ranker.from_argument("~/model.zip").trained_on == env.unwrapped.world.fingerprint
