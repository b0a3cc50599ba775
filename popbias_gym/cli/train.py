"""`popbias train`."""

import inspect
import zlib
from pathlib import Path
from typing import Annotated

import typer

from popbias_gym import _checks
from popbias_gym.cli import world_options as shared
from popbias_gym.cli.console import plain_messages, say
from popbias_gym.cli.options import section
from popbias_gym.ranking.trainers import MODEL_FILE, TrainFunction, load_trainer
from popbias_gym.worlds.scenarios import SCENARIOS

_DEFAULT_PARENT = Path("runs")

_AGENT = "ppo, slateq, reinforce, sac or slate-planner."
_GAMMA = "The discount.  [default: the agent's own for this kind of world]"
_REWARD = "utility, expected_utility or click.  [default: the scenario's own, usually utility]"
_HORIZON = "Rounds in an episode.  [default: the world's own, cut short in training]"
_OUT = (
    "Folder for the model, its checkpoint and TensorBoard's logs; the same command resumes there.  "
    "[default: one under runs/ for each distinct training]"
)
_EPISODES = "New episodes on which to score the model beside random and the oracles; 0 for none."
_SCENARIO = f"One of {', '.join(SCENARIOS)}.  [default: paper]"

_training = section("Training")


def train(
    agent: Annotated[str, typer.Argument(metavar="AGENT", help=_AGENT)],
    steps: Annotated[int, _training("N", "Rounds to train for, over all episodes.")] = 100_000,
    seed: Annotated[int, _training("N", "Fixes the training's episodes and weights.")] = 0,
    gamma: Annotated[float | None, _training("X", _GAMMA)] = None,
    reward: Annotated[str | None, _training("KIND", _REWARD)] = None,
    horizon: Annotated[int | None, _training("N", _HORIZON)] = None,
    out: Annotated[Path | None, _training("DIR", _OUT)] = None,
    episodes: Annotated[int, _training("N", _EPISODES)] = 3,
    scenario: Annotated[str | None, shared.of_world("NAME", _SCENARIO)] = None,
    ratings: shared.Ratings = None,
    titles: shared.Titles = None,
    columns: shared.Columns = None,
    world: shared.WorldFile = None,
    world_seed: Annotated[int | None, shared.of_world("N", "Picks it.  [default: 0]")] = None,
    n_items: shared.NItems = None,
    n_users: shared.NUsers = None,
    slate_size: shared.SlateSize = None,
    observe: shared.Observe = None,
    choice: shared.Choice = None,
    examination: shared.Examination = None,
    intercept: shared.Intercept = None,
    base_click_rate: shared.BaseClickRate = None,
    repeats: shared.Repeats = None,
    candidates: shared.Candidates = None,
    history: shared.HistoryKind = None,
    popularity_half_life: shared.HalfLife = None,
    item_lifetime: shared.Lifetime = None,
    dynamics: shared.DynamicsName = None,
    settings: shared.Settings = None,
) -> None:
    """Train an agent in one world, save it, and score it there. Needs the extra rl."""
    arguments = dict(locals())
    with plain_messages():
        from popbias_gym.cli.train_scores import TrainingWorld

        _checks.whole_number("episodes", episodes, 0, 10_000)
        keywords = {k: v for k, v in shared.env_keywords(arguments).items() if v is not None}
        trainer, place = _trainer(agent), TrainingWorld(keywords)
        identity = zlib.crc32(repr([sorted(keywords.items()), seed, gamma]).encode())
        folder = out or _DEFAULT_PARENT / f"{agent}-{identity:08x}"
        try:
            model = trainer(place.env_keywords, steps, seed, gamma=gamma, out=folder, progress=True)
        except KeyboardInterrupt:
            raise KeyboardInterrupt("The same command resumes from the last checkpoint.") from None
        say(f"Trained {agent} for {model.num_timesteps:,} steps, with gamma={model.gamma:g}.")
        say(f"Model: {folder / MODEL_FILE}\nLogs:  tensorboard --logdir {folder}")
        is_sound = not episodes or place.print_scores(agent, folder / MODEL_FILE, episodes)
    if not is_sound:
        raise typer.Exit(1)


def _trainer(agent: str) -> TrainFunction:
    trainer = load_trainer(agent)
    try:
        inspect.signature(trainer).bind({}, 0, 0, gamma=0, out="", progress=True)
    except TypeError:
        raise ValueError(
            f"{agent} does not take the keywords gamma, out and progress; to score a trainer of "
            f"your own, use popbias suite --train {agent}"
        ) from None
    return trainer
