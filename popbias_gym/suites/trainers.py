"""The `trainers` of a suite: each a label and a function."""

import inspect
from collections.abc import Iterable, Mapping

from popbias_gym._user_code.labels import label_of
from popbias_gym.benchmarking.ranker_factories import labelled
from popbias_gym.ranking.trainers import TrainFunction, load_trainer

TrainerLike = str | TrainFunction
Trainers = TrainerLike | Iterable[TrainerLike] | Mapping[str, TrainerLike]


def train_functions(trainers: Trainers) -> dict[str, TrainFunction]:
    """Resolve and check the `trainers` argument of `suite`."""
    found: dict[str, TrainFunction] = {}
    for label, given in labelled(trainers):
        is_named = isinstance(given, str)
        train = load_trainer(given.strip()) if is_named else given
        label = label or (given.rpartition(":")[2].strip() if is_named else label_of(given))
        try:
            inspect.signature(train).bind({}, 0, 0)
        except TypeError:
            raise ValueError(
                f"trainer {label!r} cannot be called as train(env_keywords, steps, seed); give "
                "such a function, or the name of a built-in agent"
            ) from None
        if label in found:
            raise ValueError(f"two trainers are labelled {label!r}; drop one, or label them")
        found[label] = train
    if not found:
        raise ValueError("trainers is empty; name at least one, such as 'slateq'")
    return found
