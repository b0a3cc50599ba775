"""Every rule of every study gives each of the three verdicts, on tables with a planted truth."""

import numpy as np
import pandas as pd
import pytest

from popbias_gym.studies.reproduction import STUDIES
from popbias_gym.studies.verdicts import FAILS, HOLDS, INCONCLUSIVE, Claim

SQUARE_ROOT, LINEAR = 2**-0.5, 0.5


def by_ranker(table, true):
    """1 for qp, and for its rivals more if the claims are true and less if not."""
    return np.where(table.ranker == "qp", 1, 2 if true else 0.5)


def pairs(table, true):
    # The printed bound and its correction cannot both hold pair by pair, but the latter is pooled.
    return {
        "first_share": table.p + (0 if true else 0.1),
        "second_share": table.q,
        "last_rerank": 0 if true else table.horizon,
        "reranks": 0.99 * table.p / (table.p - table.q**2) if true else 4.0,
    }


def ablations(table, true):
    slopes = {"slate_size": 2, "n_features": 0.5, "popularity_increment": -0.5, "popularity_cap": 1}
    wrong = {"slate_size": 4, "n_features": 2, "popularity_increment": 0.5, "popularity_cap": 0}
    value = table.value / table.groupby(["scenario", "keyword"]).value.transform("median")
    regret = value ** table.keyword.map(slopes if true else wrong)
    return {"regret": regret, "last_regret": regret}


def utility(table, true):
    regret = 0.05 / (1 + table.weight) if true else 0.2 + table.weight
    halfway = regret * (LINEAR if true else 0.9)
    return {"regret": regret, "regret_first_half": halfway, "welfare": 1.0}


PLANTED = {
    "impossibility": {
        "probabilities": lambda t, true: {"probability": 0.7 + (0 if true else 0.1) * t.problem},
        "regret": lambda t, true: {"regret": t["round"] ** (1 if true else 0.5)},
    },
    "optimality": {
        "regret": lambda t, true: {"regret": t["round"].clip(0, 9 if true else None), "bound": 10}
    },
    "luck": {
        "outcomes": lambda t, true: {
            "leader_fifth": 1 + 4 * (t.seed % 2) if true else 3,
            "regret": 1.0,
            "regret_first_half": LINEAR if true else SQUARE_ROOT,
        }
    },
    "rankers": {
        "regret": lambda t, true: {
            "regret": by_ranker(t, true) * (t["round"] / 40) ** (0.5 if true else 1)
        },
        "selections": lambda t, true: {
            "quality": -t.quality_rank,
            "selections": t.quality_rank ** by_ranker(t, true),
        },
        "sweeps": lambda t, true: {"regret": by_ranker(t, true)},
        "untuned": lambda t, true: {"regret": by_ranker(t, true)},
    },
    "growth": {
        "regret": lambda t, true: {"regret": t["round"] ** (0.5 if true else 1)},
        "hardness": lambda t, true: {"regret": t.rho_min if true else -t.rho_min},
    },
    "ablations": {"regret": ablations},
    "reranks": {
        "pairs": pairs,
        "even": lambda t, true: {"reranks": 1, "reranks_first_half": SQUARE_ROOT if true else 1},
        "many": lambda t, true: {"share": 1 / t["rank"] if true else 0.8 ** t["rank"]},
    },
    "utility": {"regret": utility},
}
for name in ("regret", "selections"):
    PLANTED["rankers"][f"longer_{name}"] = PLANTED["rankers"][name]


def plant(study, tables, truths):
    """Tables with a seed for each of `truths`, in which the claims are true or false."""
    planted = {}
    for name, columns in PLANTED[study.name].items():
        first = tables[name][tables[name].seed == 0]
        parts = []
        for true in set(truths):
            seeds = np.flatnonzero(np.equal(truths, true))
            table = pd.concat([first] * len(seeds), ignore_index=True)
            table["seed"] = seeds.repeat(len(first))
            parts.append(table.assign(**columns(table, true)))
        planted[name] = pd.concat(parts, ignore_index=True)
    return planted


@pytest.mark.parametrize(
    ("truths", "verdict"),
    [([True] * 80, HOLDS), ([False] * 80, FAILS), ([True, False], INCONCLUSIVE)],
    ids=["true", "false", "mixed"],
)
@pytest.mark.parametrize("study", STUDIES, ids=lambda study: study.name)
def test_each_rule_gives_each_verdict(measured, study, truths, verdict):
    findings = list(study.judge(plant(study, measured(study.name), truths)))
    assert [finding for finding in findings if finding.verdict != verdict] == []
    declared = {each for each in study.judge.__globals__.values() if isinstance(each, Claim)}
    assert declared <= {finding.claim for finding in findings}
    assert any(finding.decisive for finding in findings)
