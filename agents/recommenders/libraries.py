"""Adapters for the models of two recommender libraries, `implicit` and Cornac."""

import importlib
import inspect
import warnings
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from agents.recommenders.unselected import negative_rows
from popbias_gym import Log, Recommender, _checks
from popbias_gym._checks import FloatArray
from popbias_gym.parallel.seeding import global_seeds

# For each name: the module, the class, and settings that suit a log of some 10,000 selections.
_IMPLICIT_MODELS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "als": ("cpu.als", "AlternatingLeastSquares", {"factors": 4, "regularization": 10.0}),
    "bpr": ("cpu.bpr", "BayesianPersonalizedRanking", {"factors": 8}),
    "lmf": ("cpu.lmf", "LogisticMatrixFactorization", {"factors": 8}),
    "cosine": ("nearest_neighbours", "CosineRecommender", {}),
    "tfidf": ("nearest_neighbours", "TFIDFRecommender", {}),
    "bm25": ("nearest_neighbours", "BM25Recommender", {}),
}
# Cornac's models that predict a rating. They learn nothing from ratings that are all 1.
_RATING_MODELS = {
    *("BaselineOnly", "FM", "GCMC", "GlobalAvg", "ItemKNN", "MF", "NMF", "PMF", "UserKNN"),
}
# What tuning searches, on a logarithmic scale, for each keyword that a named model takes.
_RANGES: dict[str, tuple[float, float]] = {
    **dict.fromkeys(("factors", "k"), (2, 128)),
    "K": (5, 500),
    "regularization": (0.001, 100.0),
    "lambda_reg": (0.0001, 1.0),
    "lamb": (0.1, 3000.0),
    "learning_rate": (0.001, 1.0),
}


class _NamedModel:
    """The factory of an adapter around a library's class, with these settings unless tuned."""

    def __init__(self, adapter: Any, model_class: type, settings: dict[str, Any]) -> None:
        self._adapter, self._model_class, self._settings = adapter, model_class, settings
        if self._default_settings():
            self.suggest = self._suggest

    def __call__(self, **settings: Any) -> Any:
        made = self._adapter(partial(self._model_class, **self._settings | settings))
        made._tunable_factory = self
        return made

    def _default_settings(self) -> dict[str, Any]:
        # Implicit's compiled classes have no signature, but every model keeps its keywords.
        with suppress(Exception), threadpool_limits(1, "blas"):
            model = self._model_class(**self._settings)
            return {name: getattr(model, name) for name in _RANGES if hasattr(model, name)}
        return {}

    def _suggest(self, trial: Any) -> dict[str, Any]:
        settings = {}
        for name in self._default_settings():
            draw = trial.suggest_int if isinstance(_RANGES[name][0], int) else trial.suggest_float
            settings[name] = draw(name, *_RANGES[name], log=True)
        return settings


class LibraryRecommender(Recommender):
    """Makes a library's model anew at each fit, and trains it on who has selected what.

    A user with no selections is shown the most selected items, as the model knows nothing of them.
    The model is held to one thread, as on several its updates race. Unless it has a seed of its
    own, it is seeded from `rng`.
    """

    def __init__(
        self,
        make_model: Callable[[], Any],
        env: Any = None,
        *,
        refit_every: int | None = None,
        seed: int | None = 0,
    ) -> None:
        super().__init__(env, refit_every=refit_every, seed=seed)
        if not callable(make_model):
            name = type(make_model).__name__
            raise ValueError(
                f"{type(self).__name__} needs a function that makes the model, not a {name}, since "
                f"each fit starts afresh; write {type(self).__name__}(lambda: {name}(...))"
            )
        self.make_model = make_model

    def fit(self, log: Log) -> None:
        seed = int(self.rng.integers(2**31))
        try:
            with global_seeds(seed), threadpool_limits(1, "blas"):
                model = self._new_model(seed)
                self._train(model, log, seed)
        except Exception as error:
            raise self._failure(f"to fit {log.selected.sum():,} selections", error) from error
        self.model, self._selections = model, log.selections
        self._popularity = log.selection_counts / log.selection_counts.max()

    def score(self, user: int) -> FloatArray:
        user = _checks.whole_number("user", user, 0, self._selections.shape[0] - 1)
        first, last = self._selections.indptr[user : user + 2]
        if first == last:
            return self._popularity
        try:
            return self._model_scores(user)
        except Exception as error:
            raise self._failure(f"to score user {user}", error) from error

    def _new_model(self, seed: int) -> Any:
        model = self.make_model()
        for name in ("random_state", "seed"):
            if getattr(model, name, 0) is None:
                setattr(model, name, seed)
        for name in ("num_threads", "n_threads"):
            if hasattr(model, name):
                setattr(model, name, 1)
        return model

    def _failure(self, task: str, error: Exception) -> RuntimeError:
        return RuntimeError(
            f"the {type(self).__name__} model failed {task} ({type(error).__name__}: {error}); "
            "check its settings, and that it needs no data but users and items"
        )

    @abstractmethod
    def _train(self, model: Any, log: Log, seed: int) -> None:
        """Fit a new model."""

    @abstractmethod
    def _model_scores(self, user: int) -> FloatArray:
        """The scores of a user who has selected something."""


class Implicit(LibraryRecommender):
    """A model of the `implicit` library.

    Args:
        make_model: Such as `lambda: AlternatingLeastSquares(factors=32)`.
        env: As for `Recommender`, as are `refit_every` and `seed`.
    """

    @classmethod
    def from_argument(cls, name: str) -> "Implicit":
        """What `implicit:als` names; also bpr, lmf, cosine, tfidf and bm25."""
        module, model, settings = _IMPLICIT_MODELS[
            _checks.one_of("implicit model", name, _IMPLICIT_MODELS)
        ]
        model_class = getattr(_library(f"implicit.{module}"), model)
        return _NamedModel(cls, model_class, settings)()

    def _train(self, model: Any, log: Log, seed: int) -> None:
        with warnings.catch_warnings():
            # The nearest-neighbour models warn of a conversion that they cause themselves.
            warnings.filterwarnings("ignore", "Method expects CSR input")
            model.fit(log.selections.astype(np.float64), show_progress=False)

    def _model_scores(self, user: int) -> FloatArray:
        model, n_items = self.model, len(self._popularity)
        # Quicker than `recommend`, which would sort every item.
        if isinstance(getattr(model, "item_factors", None), np.ndarray):
            return model.item_factors @ model.user_factors[user]
        own = self._selections[user].astype(np.float64)
        items, values = model.recommend(user, own, N=n_items, filter_already_liked_items=False)
        scores = np.full(n_items, min(values.min(initial=0), 0), np.float64)
        scores[items] = values
        return scores


class Cornac(LibraryRecommender):
    """A model of the Cornac library. Each selected pair is given to it as a rating of 1.

    Args:
        make_model: Such as `lambda: BPR(k=16)`.
        env: As for `Recommender`, as are `refit_every` and `seed`.
        zeros: Whether pairs that were shown and never selected are given too, as ratings of 0. By
            default they are for Cornac's models that predict ratings, such as `MF`, and not for
            those that rank, which would take them for selections.
    """

    def __init__(
        self,
        make_model: Callable[[], Any],
        env: Any = None,
        *,
        zeros: bool | None = None,
        **options: Any,
    ) -> None:
        super().__init__(make_model, env, **options)
        self.zeros = None if zeros is None else _checks.flag("zeros", zeros)

    @classmethod
    def from_argument(cls, name: str) -> "Cornac":
        """What `cornac:BPR` names: that class of `cornac.models`, with Cornac's own defaults."""
        models = dict(inspect.getmembers(_library("cornac.models"), inspect.isclass))
        model_class = models[_checks.one_of("Cornac model", name, models)]
        parameters = inspect.signature(model_class).parameters
        settings = {k: v for k, v in {"verbose": False, "seed": 0}.items() if k in parameters}
        return _NamedModel(cls, model_class, settings)()

    def _train(self, model: Any, log: Log, seed: int) -> None:
        users, items = log.selections.nonzero()
        ratings = dict.fromkeys(zip(users.tolist(), items.tolist(), strict=True), 1.0)
        if _predicts_ratings(model) if self.zeros is None else self.zeros:
            rows, items = negative_rows(log, self.rng)
            for pair in zip(log.user[rows].tolist(), items.tolist(), strict=True):
                ratings.setdefault(pair, 0.0)
        # Cornac expects every user and item to have a rating, and numbers them itself.
        triples = [(*pair, rating) for pair, rating in ratings.items()]
        dataset = _library("cornac.data").Dataset.from_uir(triples, seed=seed)
        model.fit(dataset)
        self._rows, self._items = dataset.uid_map, np.array(list(dataset.iid_map))

    def _model_scores(self, user: int) -> FloatArray:
        known = np.ravel(self.model.score(self._rows[user]))
        scores = np.full(len(self._popularity), -np.inf)
        scores[self._items] = known
        return scores


def _predicts_ratings(model: Any) -> bool:
    kinds = (kind for kind in type(model).__mro__ if kind.__module__.startswith("cornac."))
    return any(kind.__name__ in _RATING_MODELS for kind in kinds)


def _library(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ValueError(
            f"{module} cannot be imported ({error}); pip install 'popbias-gym[recommenders]'"
        ) from error
