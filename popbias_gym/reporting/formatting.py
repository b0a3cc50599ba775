"""Numbers as text, and users' text kept literal in Markdown and LaTeX."""

import math
import re
import unicodedata

_BLANKS = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")
_MARKDOWN = re.compile(r"[\\`*_\[\]<>|&~${}]")
_LATEX = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    # At the start of a row, these would be read as part of the line break before it.
    **{character: f"{{{character}}}" for character in "[*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "`": r"\textasciigrave{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "ϵ": r"$\epsilon$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
}
# Labels name parameters, as in "γ=0", and pdfLaTeX has Greek letters only in mathematics. Words of
# Greek, which have accents or other letters, are left alone.
_GREEK_SYMBOLS = re.compile(r"(?<![Ά-ώ])[α-ξπρσ-ωΓΔΘΛΞΠΣΦΨΩ]+(?![Ά-ώ])")


def format_number(value: float, decimals: int = 3) -> str:
    """`1,234.500`, and a dash for NaN."""
    return "-" if math.isnan(value) else f"{value:z,.{decimals}f}"


def decimals_for(value: float, digits: int) -> int:
    """The decimals that show a number to so many significant digits, but never more than 9."""
    if not value or math.isnan(value):
        return digits - 1
    return min(9, max(0, digits - 1 - math.floor(math.log10(abs(value)))))


def markdown_text(text: str) -> str:
    """What Markdown shows as `text`, within a line or a table's cell."""
    return _MARKDOWN.sub(r"\\\g<0>", _BLANKS.sub(" ", text).strip())


def latex_text(text: str) -> str:
    """What LaTeX sets as `text`, within a line or a table's cell."""
    escaped = _BLANKS.sub(" ", text).strip().translate(str.maketrans(_LATEX))
    escaped = _GREEK_SYMBOLS.sub(lambda found: f"${''.join(map(_command, found[0]))}$", escaped)
    # Two hyphens or apostrophes in a row would join into a dash or a quotation mark.
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)


def _command(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return "\\" + (name.title() if letter.isupper() else name.lower())
