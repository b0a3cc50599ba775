"""The look of every plot. Nothing here loads pyplot or leaves a global setting changed."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from numpy.typing import ArrayLike

from popbias_gym._files import PathLike, atomic_path
from popbias_gym.data.export import plot_text
from popbias_gym.reporting.intervals import Interval

# For series that are not rankers; from the palettes of Okabe and Ito, and of Paul Tol.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#332288", "#999999")

_DOTS_PER_INCH = 144
_LEGEND_WIDTH = 40
_WIDE_FONTS = ("Noto Sans CJK JP", "Arial Unicode MS", "Microsoft YaHei", "WenQuanYi Zen Hei")


class NotebookFigure(Figure):
    """A figure that a notebook shows although pyplot does not know of it."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return png_bytes(self), {"width": round(self.get_figwidth() * 96)}


def new_figure(
    columns: int = 1, rows: int = 1, *, size: tuple[float, float] = (5.0, 3.4), sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. `size` is one panel's, in inches."""
    figure = NotebookFigure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, sharey=sharey).flat
    return figure, [styled(axes) for axes in panels]


def styled(axes: Axes) -> Axes:
    """Give axes a light grid and an open frame."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#E8E8E8", linewidth=0.8)
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=9)
    return axes


def short_label(label: str) -> str:
    """A label that fits a legend."""
    half = _LEGEND_WIDTH // 2
    return label if len(label) <= _LEGEND_WIDTH else f"{label[: half - 1]}…{label[-half:]}"


def font_families() -> list[str]:
    """Matplotlib's own font, and after it those on this machine that cover more scripts."""
    installed = {font.name for font in fontManager.ttflist}
    return ["sans-serif", "DejaVu Sans", *(name for name in _WIDE_FONTS if name in installed)]


def has_font_for(text: str) -> bool:
    """Whether `font_families` can draw every character of a text."""
    fonts = [get_font(findfont(FontProperties(family=[name]))) for name in font_families()]
    return all(
        any(font.get_char_index(ord(letter)) for font in fonts) for letter in plot_text(text)
    )


def draw_band(
    axes: Axes, x: ArrayLike, interval: Interval, colour: str, label: str, **line: Any
) -> None:
    """A mean as a line and its interval as a band. `label` is drawn literally."""
    text = plot_text(short_label(label))
    [drawn] = axes.plot(x, interval.mean, color=colour, linewidth=1.8, label=text)
    drawn.set(**line)
    axes.fill_between(x, interval.low, interval.high, color=colour, alpha=0.15, linewidth=0)


def add_legend(figure: Figure) -> None:
    """One legend for all panels, to their right, with each label once."""
    handles: dict[str, Any] = {}
    for axes in figure.axes:
        drawn, labels = axes.get_legend_handles_labels()
        handles.update(zip(labels, drawn, strict=True))
    if handles:
        figure.legend(
            handles.values(), list(handles), loc="outside right upper", frameon=False, fontsize=9
        )


def png_bytes(figure: Figure) -> bytes:
    """The figure as a PNG file, sharp on a high-density screen."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return buffer.getvalue()


def svg_bytes(figure: Figure) -> bytes:
    """The figure as an SVG file whose text a browser sets, in any script that it has a font for."""
    buffer = io.BytesIO()
    with _saving({"svg.fonttype": "none", "svg.hashsalt": ""}):
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()


def write_pdf(figure: Figure, path: PathLike) -> None:
    """Write the figure atomically, with TrueType fonts, as publishers refuse the usual Type 3.

    A character that no font has becomes a box without a warning, so ask `has_font_for` first.
    """
    # STIX comes with Matplotlib and matches a paper's Times. It is also much the quickest to embed.
    fonts = {"pdf.fonttype": 42, "font.sans-serif": ["STIXGeneral"]}
    with _saving(fonts), atomic_path(path) as scratch:
        figure.savefig(scratch, format="pdf", metadata={"CreationDate": None})


@contextmanager
def _saving(settings: Any) -> Iterator[None]:
    with rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield
