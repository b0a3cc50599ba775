"""Which of the paper's claims hold: the verdicts.csv of `popbias reproduce`."""

from collections.abc import Sequence

import pandas as pd

from docs.tables._shared import FIRST_SEED
from popbias_gym.studies.rankers import BEATS_GREEDY, BEATS_OBLIVIOUS
from popbias_gym.studies.reproduction import STUDIES, StudyResult, three_figures, verdict_table
from popbias_gym.studies.runner import Runner
from popbias_gym.studies.study import Study
from popbias_gym.studies.verdicts import HOLDS, combined


def measure(jobs: int, studies: Sequence[Study] = STUDIES) -> pd.DataFrame:
    outcomes = []
    for study in studies:
        tables = study.measure(Runner(FIRST_SEED, jobs=jobs, progress=study.name))
        outcomes.append(StudyResult(study, tables, list(study.judge(tables)), plots=[]))
    return verdict_table(outcomes)


def table(findings: pd.DataFrame) -> pd.DataFrame:
    """A row for each study."""
    rows = []
    for number, study in enumerate(STUDIES, 1):
        own = findings[(findings["study"] == study.name) & findings["decisive"]]
        claims = own.groupby("claim")["verdict"].agg(combined)
        rows.append((f"{number} `{study.name}`", study.title, f"**{combined(claims)}**"))
    return pd.DataFrame(rows, columns=["Study", "Tests", "Verdict"])


def claims(findings: pd.DataFrame) -> pd.DataFrame:
    """A row for each of the paper's claims."""
    numbers = {study.name: number for number, study in enumerate(STUDIES, 1)}
    rows = []
    for (study, claim), each in findings.groupby(["study", "claim"], sort=False):
        own, others = each[each["decisive"]], each[~each["decisive"]]
        if len(own):
            elsewhere = f"{(others['verdict'] == HOLDS).sum()}/{len(others)}" if len(others) else ""
            rows.append((numbers[study], claim, _verdicts(own["verdict"]), elsewhere))
    return pd.DataFrame(rows, columns=["Study", "Claim", "Verdict", "Holds elsewhere"])


def _verdicts(verdicts: pd.Series) -> str:
    counts = verdicts.value_counts(sort=False)
    if len(counts) == 1:
        return f"**{verdicts.iloc[0]}**"
    return ", ".join(f"**{name}** in {count}/{len(verdicts)}" for name, count in counts.items())


def figure_3(findings: pd.DataFrame) -> pd.DataFrame:
    """By how much each rival's regret exceeds qp's, with and without tuning."""
    settings = {
        "paper": "`paper`, tuned",
        "paper, untuned": "`paper`, defaults",
        "confounded": "`confounded`, defaults",
        "confounded, T 40,000": "The same, 40,000 rounds",
    }
    estimates = findings.assign(text=findings.apply(_estimate, axis=1))
    cells = {
        f"`{rival}` − `qp`": estimates[estimates["claim"] == claim.statement]
        .set_index("setting")["text"]
        .reindex(settings)
        for rival, claim in (("greedy", BEATS_GREEDY), ("oblivious", BEATS_OBLIVIOUS))
    }
    return pd.DataFrame(cells).rename(index=settings).rename_axis("Regret in")


def _estimate(finding: pd.Series) -> str:
    estimate, low, high = map(three_figures, finding[["estimate", "low", "high"]])
    return f"{estimate} ({low}, {high})"
