"""A fit as one self-contained page, with its tables and its world beside it."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popbias_gym.data.export import Output, plot_text, write_csv
from popbias_gym.fitting.half_life import readable_unit
from popbias_gym.fitting.result import Fit, curve_of, model_of
from popbias_gym.fitting.table_cells import form_cells, form_name, item_cells, parameter_cells
from popbias_gym.reporting.intervals import Interval
from popbias_gym.reporting.pages import write_page
from popbias_gym.reporting.plot_style import PALETTE, add_legend, draw_band, new_figure

REPORT, WORLD, PARAMETERS, ITEMS = "report.html", "world.npz", "parameters.csv", "items.csv"
FILES = Output((PARAMETERS, ITEMS, WORLD, REPORT), b"group,name,estimate,", "a fit")

_ITEMS_LISTED = 100
_LABEL_LENGTH = 24


def write_report(fitted: Fit, folder: Path, title: str) -> None:
    """Write the page, the two tables and the world, each atomically."""
    write_csv(fitted.parameters, folder / PARAMETERS)
    write_csv(fitted.items, folder / ITEMS)
    fitted.world.save(folder / WORLD)
    write_page(
        folder / REPORT,
        "fitting/fit_page.html",
        title=title,
        fitted=fitted,
        held_out=held_out_sentence(fitted),
        advice=(advice := form_advice(fitted)),
        forms=form_cells(fitted.forms) if advice else None,
        popularity_figure=_popularity_figure(fitted),
        parameters=parameter_cells(fitted.parameters),
        items=item_cells(fitted.items, _ITEMS_LISTED),
        effects_figure=_effects_figure(fitted),
        items_figure=_items_figure(fitted),
        assumptions=[
            sentence
            for sentence in fitted.world.notes["summary"]
            if sentence not in (fitted.sentence, *fitted.notes, *fitted.reading, *fitted.caveats)
        ],
    )


def held_out_sentence(fitted: Fit) -> str:
    """The held-out loss against that of a fit without popularity."""
    if (held := fitted.held_out) is None:
        return "The log is too short to hold any rounds out."
    start = f"Held-out loss: {held.loss:.4f} nats a round on {held.n_rounds:,} random rounds"
    if "popularity" not in fitted.parameters.group.to_numpy():
        return f"{start}."
    return (
        f"{start}, against {held.loss_without_popularity:.4f} without popularity (a gain of "
        f"{held.loss_without_popularity - held.loss:z.4f}, standard error {held.std_error:.4f})."
    )


def form_advice(fitted: Fit) -> str:
    """Whether another form of popularity predicts clearly better, and how to fit it.

    It is empty where no popularity was found.
    """
    if fitted.verdict == "not found" or fitted.forms is None or len(fitted.forms) == 1:
        return ""
    better = fitted.forms.query("difference < -2 * std_error and difference < -1e-5")
    if better.empty:
        return "No other form of popularity predicts clearly better."
    growth, fades = better.growth.iloc[0], bool(better.fades.iloc[0])
    if growth == "none":
        return "A fit with --no-popularity predicts clearly better."
    options = f"--popularity-growth {growth}" + " --popularity-half-life fit" * fades
    return (
        f"Another form ({form_name(growth, fades)}) predicts clearly better. Fit it with {options}."
    )


def _effects_figure(fitted: Fit) -> Figure | None:
    """The fitted curves, leaving out any that the log does not bear out."""
    bounded = set(fitted.parameters.query("-inf < low and (low > 0 or high < inf)").group)
    drawers = [_draw_positions] * ("position" in bounded)
    if len(model_of(fitted).model.design.time_knots):
        drawers.append(_draw_time)
    if fitted.age_effect is not None:
        drawers.append(_draw_ageing)
    if not drawers:
        return None
    figure, panels = new_figure(len(drawers), size=(min(5.0, 11 / len(drawers)), 3.4))
    for draw, axes in zip(drawers, panels, strict=True):
        draw(fitted, axes)
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return figure


def _popularity_figure(fitted: Fit) -> Figure | None:
    if (curve := curve_of(fitted)) is None:
        return None
    figure, [axes] = new_figure(size=(8.0, 3.8))
    draw_band(axes, curve.counts, Interval(*curve.band.T), PALETTE[0], "The fit")
    counts, implied, margins = curve.bins.T
    axes.errorbar(counts, implied, margins, fmt="o", color="black", ms=4, lw=1, label="The log")
    axes.axhline(0, color="black", linewidth=0.8, linestyle=":")
    label = "Earlier selections, faded" if curve.is_faded else "Earlier selections"
    axes.set(xlabel=label, ylabel="Popularity (log-odds)")
    add_legend(figure)
    return figure


def _draw_time(fitted: Fit, axes: Axes) -> None:
    timeline, model = model_of(fitted).timeline, model_of(fitted).model
    knots, effects = model.design.time_knots, model.weights[model.design.times]
    unit, size = "% of the log", 0.01
    if timeline.is_dated:
        unit, size = readable_unit(np.ptp(knots), timeline.age_clock)
    mean = np.interp(timeline.calendar, knots, effects).mean()
    axes.plot((knots - knots[0]) / size, effects - mean, color=PALETTE[3])
    axes.set(xlabel=f"Time ({unit})", ylabel="Effect of time (log-odds)")


def _draw_positions(fitted: Fit, axes: Axes) -> None:
    examination = fitted.examination
    axes.plot(fitted.position_bias if examination is None else examination, ".-", color=PALETTE[1])
    axes.set(xlabel="Position", ylabel="Position bias (log-odds)")
    if examination is not None:
        axes.set(ylabel="Examination", ylim=(0, None))


def _draw_ageing(fitted: Fit, axes: Axes) -> None:
    effect = fitted.age_effect
    assert effect is not None
    axes.plot(effect, ".-", color=PALETTE[2])
    axes.set(xlabel=f"Age of the item ({effect.index.name})", ylabel="Effect of age (log-odds)")


def _items_figure(fitted: Fit) -> Figure | None:
    items = fitted.items.dropna(subset="quality")
    if items.quality.nunique() < 2:
        return None
    figure, [axes] = new_figure(size=(7.5, 4.2))
    axes.scatter(items.quality, items.selections, s=18, color=PALETTE[0], alpha=0.7, linewidth=0)
    axes.set(xlabel="Estimated quality (log-odds against the average item)", ylabel="Selections")
    axes.margins(0.08)
    for index in {items.quality.idxmax(), items.selections.idxmax()}:
        label, point = items.item[index], (items.quality[index], items.selections[index])
        short = label if len(label) <= _LABEL_LENGTH else f"{label[: _LABEL_LENGTH - 1]}…"
        axes.annotate(plot_text(short), point, (-5, 4), textcoords="offset points", ha="right")
    return figure
