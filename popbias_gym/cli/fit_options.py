"""The options that describe a log and its model, which `fit` and `what-if` share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from popbias_gym import _checks
from popbias_gym.cli.options import Names, column_mapping, section, split_names

_POSITION_BIAS: dict[str, bool | str] = {"auto": True, "each": "each", "log": "log", "none": False}
_LISTS = ("features", "cap_features", "markets_without_popularity")
_AS_GIVEN = (
    *("choice", "popularity", "popularity_cap", "popularity_growth", "ageing", "item_effects"),
    *("time_effects", "item_trends", "tastes", "l2"),
)

_LOG = "A table with a row for each item shown (round, item, selected, ...), or a MIND-style log."
_COLUMNS = (
    "The log's own name, or place from 0, for round, item, selected, position, time, user, "
    "market, prior_selections or propensity; ROLE= alone ignores an optional one."
)
_HALF_LIFE = (
    "After how long a selection counts for half: rounds (200), a duration (6h), units of a numeric "
    "time column ('50 units'), never, or fit or fit-rounds to estimate it.  [default: {}]"
)
_AGEING = "Let appeal depend on an item's age.  [default: if the log shows a decline]"
_TIME = "Let all items rise and fall together, as in a season.  [default: if the log shows it]"
_TRENDS = "Let each item have a trend of its own.  [default: if the log shows it]"
_TASTES = "Let users differ in taste.  [default: if the log has users' ids and shows it]"
_POSITION = "auto, each (a bias for each position), log (one decay) or none."

_log, _model = section("The log"), section("The model")

Log = Annotated[Path, Argument(metavar="LOG", help=_LOG)]
Features = Annotated[Names, _log("A,B", "Columns that add to quality: numbers or categories.")]
CapFeatures = Annotated[Names, _log("A,B", "Columns that set the cap.")]
Columns = Annotated[Names, _log("ROLE=NAME,...", _COLUMNS)]
Controls = Annotated[Names, _log("A,B", "Markets whose users saw no counts.")]
Choice = Annotated[
    str, _model("MODEL", "auto (chosen from the log), softmax, position or cascade.")
]
Popularity = Annotated[bool, _model(None, "Fit popularity bias.")]
Cap = Annotated[bool, _model(None, "Fit a cap on popularity.")]
Growth = Annotated[str, _model("FORM", "linear or log.")]
HalfLife = Annotated[str | None, _model("TIME", _HALF_LIFE.format("never"))]
FittedHalfLife = Annotated[str | None, _model("TIME", _HALF_LIFE.format("fit"))]
Ageing = Annotated[bool | None, _model(None, _AGEING)]
TimeEffects = Annotated[bool | None, _model(None, _TIME)]
ItemTrends = Annotated[bool | None, _model(None, _TRENDS)]
UserTastes = Annotated[bool | None, _model(None, _TASTES)]
ItemEffects = Annotated[bool, _model(None, "Fit an effect for each item.")]
PositionBias = Annotated[str, _model("FORM", _POSITION)]
L2 = Annotated[float, _model("X", "Penalty on item effects and features.")]


def fit_keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `popbias_gym.fit`, from a command's arguments."""
    form = _checks.one_of("position bias", given["position_bias"], _POSITION_BIAS)
    half_life = given["popularity_half_life"]
    return {
        **{name: split_names(given[name]) for name in _LISTS},
        **{name: given[name] for name in _AS_GIVEN},
        **({} if half_life is None else {"popularity_half_life": half_life}),
        "columns": column_mapping(given["columns"]),
        "position_bias": _POSITION_BIAS[form],
    }


def results_folder(command: str, log: Path) -> Path:
    """Where a command writes by default."""
    return Path("results", f"{command}-{log.name.partition('.')[0]}")
