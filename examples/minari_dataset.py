"""Record Minari datasets of `trending` from rankers of several strengths, for offline RL.

pip install "minari[create,hdf5]"
python examples/minari_dataset.py

Minari keeps them under $MINARI_DATASETS_PATH, or else under ~/.minari/datasets.
"""

import argparse
import warnings

import gymnasium as gym
import minari
import numpy as np

from agents import MyopicRanker, PlannerRanker, PopularityRanker, RandomRanker

RANKERS: dict = {
    "random": RandomRanker,
    "popularity": PopularityRanker,
    "myopic": MyopicRanker,
    "planner": PlannerRanker,
}


def record(name: str, dataset_id: str, episodes: int, **keywords) -> None:
    """Every ranker meets the same users and the same items."""
    env = gym.make("popbias_gym:PopularityBias-v0", scenario="trending", **keywords)
    ranker, collector = RANKERS[name](env), minari.DataCollector(env, record_infos=True)
    for seed in range(episodes):
        observation, _ = collector.reset(seed=seed)
        truncated = False
        while not truncated:
            observation, _, _, truncated, _ = collector.step(ranker.predict(observation)[0])
    with warnings.catch_warnings():
        # Minari asks for an author and a link, which a dataset needs only if it is published.
        warnings.filterwarnings("ignore", "`(author|author_email|code_permalink)` is set to None")
        description = f"The scenario trending of popbias-gym, ranked by {name}."
        collector.create_dataset(dataset_id, env, algorithm_name=name, description=description)
    collector.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--episodes", type=int, default=2, help="for each ranker")
    parser.add_argument("--horizon", type=int, default=3_000)
    parser.add_argument("--world-seed", type=int, default=0)
    parser.add_argument("--version", type=int, default=0, help="Minari never overwrites a dataset")
    args = parser.parse_args()
    for name in RANKERS:
        dataset_id = f"popbias/trending/{name}-v{args.version}"
        if dataset_id in minari.list_local_datasets():
            parser.error(f"{dataset_id} exists; give another --version, or use minari delete")
        record(name, dataset_id, args.episodes, horizon=args.horizon, world_seed=args.world_seed)
        dataset = minari.load_dataset(dataset_id)
        horizon = dataset.recover_environment().spec.max_episode_steps
        reward = np.mean([episode.rewards.mean() for episode in dataset])
        print(
            f"{dataset_id}: {len(dataset)} episodes of {horizon} rounds, mean reward {reward:.3f}"
        )
