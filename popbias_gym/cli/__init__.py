"""The `popbias` command. Each command imports what is heavy only when it runs."""

from importlib.metadata import version
from typing import Annotated

import typer

from popbias_gym.cli.benchmark import benchmark
from popbias_gym.cli.fit import fit
from popbias_gym.cli.options import SectionedCommand
from popbias_gym.cli.reproduce import reproduce
from popbias_gym.cli.suite import suite
from popbias_gym.cli.train import train
from popbias_gym.cli.what_if import what_if

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command(cls=SectionedCommand)(benchmark)
app.command(cls=SectionedCommand)(suite)
app.command(cls=SectionedCommand)(train)
app.command()(reproduce)
app.command(cls=SectionedCommand)(fit)
app.command(cls=SectionedCommand)(what_if)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"popbias-gym {version('popbias-gym')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Study popularity bias in recommenders."""


def main() -> None:
    """Run the command line."""
    app(prog_name="popbias")
