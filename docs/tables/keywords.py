"""The env's keywords, from their declarations. Nothing is measured."""

from pathlib import Path

import pandas as pd

from popbias_gym import PopularityBiasEnv
from popbias_gym._keywords import declared
from popbias_gym.worlds import keywords

STORED = Path(keywords.__file__)
GROUPS = {
    "source": keywords.SourceKeywords,
    "model": keywords.ModelKeywords,
    "rules": keywords.RuleKeywords,
}


def rows() -> pd.DataFrame:
    """Each keyword with its group, which is "env" if it is in none of `GROUPS`."""
    groups = {name: group for group, holder in GROUPS.items() for name in declared(holder)}
    groups["scenario"] = "source"
    found = [
        (groups.get(name, "env"), f"`{name}`", keyword.description)
        for name, keyword in declared(PopularityBiasEnv.__init__).items()
    ]
    return pd.DataFrame(found, columns=["group", "Keyword", "Meaning"])


def table(keywords: pd.DataFrame, group: str) -> pd.DataFrame:
    return keywords[keywords["group"] == group].drop(columns="group")
