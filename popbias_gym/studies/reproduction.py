"""Running the chosen studies, and writing their tables, plots and page."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from matplotlib import rc_context

from popbias_gym import _checks
from popbias_gym._files import atomic_path
from popbias_gym.data.export import write_csv
from popbias_gym.reporting.pages import write_page
from popbias_gym.studies import (
    ablations,
    growth,
    impossibility,
    luck,
    optimality,
    rankers,
    reranks,
    utility,
)
from popbias_gym.studies.runner import Runner
from popbias_gym.studies.study import Plot, Study
from popbias_gym.studies.tables import Tables
from popbias_gym.studies.verdicts import Claim, Finding, overall

STUDIES = tuple(
    module.STUDY
    for module in (impossibility, optimality, luck, rankers, growth, ablations, reranks, utility)
)
REPORT, VERDICTS = "report.html", "verdicts.csv"

_PRINT_DOTS_PER_INCH = 200


@dataclass(frozen=True)
class StudyResult:
    """A study with its data, and all that follows from them."""

    study: Study
    tables: Tables
    findings: list[Finding]
    plots: list[Plot]

    @classmethod
    def of(cls, study: Study, tables: Tables) -> "StudyResult":
        """Judge and draw a study's tables."""
        return cls(study, tables, list(study.judge(tables)), list(study.draw(tables)))

    @property
    def number(self) -> int:
        return STUDIES.index(self.study) + 1

    @property
    def verdict(self) -> str:
        return overall(self.findings)

    @property
    def claims(self) -> dict[Claim, list[Finding]]:
        """The findings of each claim, the decisive ones first."""
        claims: dict[Claim, list[Finding]] = {finding.claim: [] for finding in self.findings}
        for finding in sorted(self.findings, key=lambda finding: not finding.decisive):
            claims[finding.claim].append(finding)
        return claims


def choose(names: Iterable[str]) -> list[Study]:
    """The studies with these names or numbers, in the report's order; all if none is named."""
    known = {study.name: study for study in STUDIES}
    known |= {str(number): study for number, study in enumerate(STUDIES, 1)}
    parts = [part.strip() for name in names for part in name.split(",")]
    chosen = [known[_checks.one_of("study", part, known)] for part in parts]
    return [study for study in STUDIES if study in chosen or not chosen]


def reproduce(studies: Sequence[Study], runner: Runner, folder: Path) -> list[StudyResult]:
    """Run studies into `folder`. Each one's files are written as soon as it ends."""
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file; give a folder for the results")
    # A folder that cannot be written to must show now, not after minutes of work.
    for study in studies:
        (folder / study.name).mkdir(parents=True, exist_ok=True)
    outcomes = []
    for study in studies:
        tables = study.measure(replace(runner, progress=runner.progress and study.name))
        outcomes.append(StudyResult.of(study, tables))
        write_files(outcomes[-1], folder / study.name)
    write_report(outcomes, runner, folder)
    return outcomes


def write_files(outcome: StudyResult, folder: Path) -> None:
    """Write each table as CSV, and each plot as PNG and PDF."""
    for name, table in outcome.tables.items():
        write_csv(table, folder / f"{name}.csv")
    for name, figure, _ in outcome.plots:
        with atomic_path(folder / f"{name}.png") as scratch:
            figure.savefig(scratch, dpi=_PRINT_DOTS_PER_INCH, metadata={"Software": None})
        # The layout takes half of a figure's time, and is now settled.
        figure.set_layout_engine("none")
        # Publishers refuse matplotlib's default, Type 3 fonts.
        with atomic_path(folder / f"{name}.pdf") as scratch, rc_context({"pdf.fonttype": 42}):
            figure.savefig(scratch, metadata={"CreationDate": None})


def verdict_table(outcomes: Sequence[StudyResult]) -> pd.DataFrame:
    """A row for each claim in each setting."""
    rows = [
        {
            "study": outcome.study.name,
            "claim": claim.statement,
            "measure": claim.measure,
            "holds_if": claim.region,
            "setting": finding.setting,
            "decisive": finding.decisive,
            **dict(zip(("estimate", "low", "high"), finding.interval, strict=True)),
            "verdict": finding.verdict,
        }
        for outcome in outcomes
        for claim, findings in outcome.claims.items()
        for finding in findings
    ]
    return pd.DataFrame(rows)


def write_report(outcomes: Sequence[StudyResult], runner: Runner, folder: Path) -> None:
    """Write the page and the table of verdicts."""
    write_csv(verdict_table(outcomes), folder / VERDICTS)
    write_page(
        folder / REPORT,
        "studies/reproduction.html",
        title="Ranking with Popularity Bias: which claims hold",
        outcomes=outcomes,
        runner=runner,
        overall=overall,
        figure_of=three_figures,
        version=version("popbias-gym"),
    )


def three_figures(value: float) -> str:
    """A number to three significant figures, or as a whole number from 100 up."""
    text = f"{value:z,.0f}" if abs(value) >= 100 else f"{round(value, 12):z.3g}"
    return text.replace("-", "−").replace("nan", "undefined")
