"""What the recommenders trained by gradient descent share: settings, weights and the loop."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from agents.recommenders.factors import Adam, Embeddings
from agents.recommenders.unselected import Negatives
from popbias_gym import Log, Problem, Recommender, _checks
from popbias_gym._checks import FeatureArray, FlagArray, IntArray

_INITIAL_SD = 0.03
# The most selections in an epoch of a continued fit is the larger of these: a number, and one for
# each user and item. Without a limit, a run's time would grow with the square of its rounds.
_EPOCH_SIZE, _EPOCH_SIZE_EACH = 5_000, 3


class Training(NamedTuple):
    """The settings of `MF`, `IPSMF` and `PD`, each of which has its own defaults.

    Attributes:
        factors: The length of each user's and item's vector.
        epochs: Passes over the selections, in each fit.
        batches: Minibatches in each epoch.
        negatives: Negative examples drawn for each selection, in each epoch.
        learning_rate: Adam's.
        regularisation: λ, in the summed loss + λ/2 × the squared vectors.
        bias_regularisation: The same for the items' biases; None for no biases at all.
        weight_decay: A further λ on the vectors, which counts against the mean loss.
        continued: Whether a fit starts from the last one's weights, or from fresh ones. In a long
            run, each epoch of a continued fit takes a random sample of the selections.
        random_negatives: The share of negatives that are random items. The others were shown and
            not selected.
    """

    factors: int = 8
    epochs: int = 4
    batches: int = 8
    negatives: int = 5
    learning_rate: float = 0.03
    regularisation: float = 5.0
    bias_regularisation: float | None = 1.5
    weight_decay: float = 0.0
    continued: bool = True
    random_negatives: float = 0.0

    def changed(self, changes: dict[str, Any]) -> "Training":
        """A copy with these settings, checked."""
        checked: dict[str, Any] = {}
        for name, value in changes.items():
            usual = self._field_defaults[_checks.one_of("setting", name, self._fields)]
            if isinstance(usual, bool):
                value = _checks.flag(name, value)
            elif isinstance(usual, int):
                value = _checks.whole_number(name, value, 1, 10_000)
            elif value is not None or name != "bias_regularisation":
                value = _checks.number(name, value, 0, 1 if name == "random_negatives" else 1e6)
            checked[name] = value
        return self._replace(**checked)


class FactorRecommender(Recommender):
    """Scores by user · item + the item's bias + a common bias. A subclass gives the loss.

    Args:
        env: As for `Recommender`, as are `refit_every` and `seed`.
        settings: Any fields of `Training`.
    """

    training = Training()
    _factors: Embeddings | None = None

    def __init__(
        self,
        env: Any = None,
        *,
        refit_every: int | None = None,
        seed: int | None = 0,
        **settings: Any,
    ) -> None:
        super().__init__(env, refit_every=refit_every, seed=seed)
        self.training = self.training.changed(settings)

    @classmethod
    def suggest(cls, trial: Any) -> dict[str, Any]:
        """The search space for tuning. A fit's steps stay fixed, which bounds a trial's time."""
        settings = {
            "factors": trial.suggest_int("factors", 2, 128, log=True),
            "continued": trial.suggest_categorical("continued", [True, False]),
            "negatives": trial.suggest_int("negatives", 1, 10, log=True),
            "random_negatives": trial.suggest_categorical("random_negatives", [0.0, 0.5, 1.0]),
            "learning_rate": trial.suggest_float("learning_rate", 0.01, 0.1, log=True),
            "regularisation": trial.suggest_float("regularisation", 0.3, 30, log=True),
        }
        biases = trial.suggest_categorical("bias_regularisation", [None, 1.5, 15.0])
        return settings | {"bias_regularisation": biases}

    @classmethod
    def _default_settings(cls) -> dict[str, Any]:
        return cls.training._asdict()

    @staticmethod
    def _published_settings() -> dict[str, Any]:
        """The form in which these methods were published, which few random trials come near."""
        return {
            "factors": 100,
            "continued": False,
            "regularisation": 2.0,
            "bias_regularisation": None,
        }

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        self._factors = None

    def fit(self, log: Log) -> None:
        log.check_ids()
        training, last = self.training, self._factors
        selected = np.flatnonzero(log.selected)
        negatives = Negatives(log, self._passed_over(log), training.random_negatives, self.rng)
        n_samples = self._prepare(log, len(selected))
        if last is None or last.shape != (log.n_users, log.n_items) or not training.continued:
            self._initialise(log)
            usual = max(_EPOCH_SIZE, _EPOCH_SIZE_EACH * (log.n_users + log.n_items))
            self._epoch_size = max(len(selected), usual)
        for _ in range(training.epochs):
            if len(selected) <= self._epoch_size:
                order = self.rng.permutation(selected)
            else:
                order = self.rng.choice(selected, self._epoch_size, replace=False)
            for batch in np.array_split(order, min(training.batches, len(order))):
                self._step(self._add_batch(log, batch, negatives), n_samples)

    def _passed_over(self, log: Log) -> FlagArray:
        """The rows that may serve as negatives."""
        return ~log.selected

    @abstractmethod
    def _prepare(self, log: Log, n_selected: int) -> int:
        """Get ready for a fit, and return the number of terms in the summed loss."""

    @abstractmethod
    def _add_batch(self, log: Log, selected: IntArray, negatives: Negatives) -> int:
        """Add the gradient of these selected rows and their negatives; return how many terms."""

    def _initialise(self, log: Log) -> None:
        rank = self.training.factors
        self._factors = Embeddings(log.n_users, log.n_items, rank, _INITIAL_SD, self.rng)
        self._item_bias, self._common_bias = Adam(np.zeros(log.n_items)), Adam(np.zeros(1))

    def _logits(self, users: IntArray, items: IntArray) -> FeatureArray:
        assert self._factors is not None
        biases = self._item_bias.weights + self._common_bias.weights
        return self._factors.products(users, items) + biases[items]

    def _logits_of(self, user: int) -> FeatureArray:
        if self._factors is None:
            raise ValueError(f"{type(self).__name__} is not fitted; call fit(log) first")
        user = _checks.whole_number("user", user, 0, len(self._factors.users.weights) - 1)
        return self._factors.of_user(user) + self._item_bias.weights + self._common_bias.weights

    def _add_gradient(self, users: IntArray, items: IntArray, slopes: FeatureArray) -> None:
        assert self._factors is not None
        self._factors.add_gradient(users, items, slopes)
        if self.training.bias_regularisation is not None:
            self._item_bias.gradient += np.bincount(items, slopes, len(self._item_bias.weights))
            self._common_bias.gradient += slopes.sum()

    def _step(self, batch_size: int, n_samples: int) -> None:
        assert self._factors is not None
        training, rate = self.training, self.training.learning_rate
        penalty = training.weight_decay + training.regularisation / n_samples
        self._factors.step(rate, batch_size, penalty)
        if training.bias_regularisation is not None:
            self._item_bias.step(rate, batch_size, training.bias_regularisation / n_samples)
            self._common_bias.step(rate, batch_size, 0)
