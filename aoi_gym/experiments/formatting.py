"""How figures are written in tables, and tables in Markdown and LaTeX. Users' text stays text."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence

from tabulate import LATEX_ESCAPE_RULES, tabulate

from aoi_gym._utils.display import figure, number, percent
from aoi_gym._utils.tables import ReportPart, ReportTable
from aoi_gym._utils.types import Json
from aoi_gym.agents.catalogue import NO_PRIOR_KNOWLEDGE, NOT_STATED
from aoi_gym.experiments.statistics import errors_of

SHOWN_SHARE = 1e-4
# pylatexenc knows more characters, but some 250 of them stop pdfTeX without further packages.
_MATH_SYMBOLS = {
    "−": "-",
    "≤": r"\le",
    "≥": r"\ge",
    "×": r"\times",
    "±": r"\pm",
    "→": r"\to",
    "∞": r"\infty",
    "†": r"\dagger",
}
_LATEX = {
    **LATEX_ESCAPE_RULES,
    "|": r"\textbar{}",
    '"': "''",
    **{character: f"{{{character}}}" for character in "[]*"},  # Bare, they would extend a \\.
    **{character: f"${name}$" for character, name in _MATH_SYMBOLS.items()},
}
# LaTeX reads these as they are: the Latin letters that its default fonts have, and some marks.
_KNOWN_TO_LATEX = re.compile("(?![ÐðÞþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲų])[\0-\x7fÀ-ž…–—’]")
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"  # TeX has names for these.
# IEEE's column and page: the float, its font, and the characters that fit
LATEX_FLOATS = [
    ("table", "footnotesize", 72),
    ("table", "scriptsize", 84),
    ("table*", "footnotesize", 150),
]
LATEX_CELL = 25  # Longer text is wrapped.


def policy_cells(row: Json, problem: Json) -> dict[str, str]:
    """An agent's or a baseline's figures on the problem with this record, by column.

    A cell is empty if the row's method has no such figure.
    """
    errors = errors_of(row, problem)
    age, cost = row["average_age"], row["average_cost"]
    is_exact, is_simulated = row.get("gap") is not None, "above_bound" in row
    excess = row.get("against_restart_interval")
    cost_text = figure(cost, errors.cost) if 0 < cost < 1 else number(cost, error=errors.cost)
    return {
        "policy": row.get("label", row["agent"]),
        "prior knowledge": row.get("knows", ""),
        "steps": count(row["steps_taken"]) if "steps_taken" in row else "",
        "seed": str(row.get("seed", "")) if is_simulated else "",
        "average age": "" if is_simulated else number(age, error=errors.relative * age),
        "cost": "" if is_simulated else cost_text,
        "gap": percent(row["gap"], error=errors.gap) if is_exact else "",
        "score": number(row["score"], 3, errors.score) if is_exact else "",
        "recovered": recovered_text(row),
        "simulated cost": number(cost, 3) if is_simulated else "",
        "95% interval": interval(row["cost_interval"]) if "cost_interval" in row else "",
        "above the lower bound": percent(row["above_bound"], 2) if is_simulated else "",
        "less restart's (95%)": f"{interval(excess)}, {finding(*excess)}" if excess else "",
        "fallback": fallback_text(row),
    }


def finding(low: float, high: float) -> str:
    """What an interval for a cost, less the baseline's, shows."""
    if low <= 0 <= high:
        return "within noise"
    return "better" if high < 0 else "worse"


def with_knowledge(label: str, knows: str) -> str:
    return label if knows in (NO_PRIOR_KNOWLEDGE, NOT_STATED) else f"{label} (knows {knows})"


def recovered_text(row: Json) -> str:
    return "" if row.get("recovered") is None else percent(row["recovered"], 1)


def fallback_text(row: Json) -> str:
    """The share of the slots in which the fallback policy acts, if it is enough to show."""
    share = row.get("time_past_table") or 0.0
    text = percent(share, 2) if share >= SHOWN_SHARE else ""
    return f"starves ({text})" if row.get("starves") else text


def count(value: float | None) -> str:
    if value is None:
        return "n/a"
    return "never" if value == math.inf else f"{value:,.0f}"


def interval(ends: Sequence[float] | None, digits: int = 3, error: float = 0.0) -> str:
    return "n/a" if ends is None else " to ".join(number(end, digits, error) for end in ends)


def as_markdown(part: ReportPart) -> str:
    if isinstance(part, str):
        # A paragraph that begins with a label must not become a heading or a list.
        return re.sub(r"^(\d*)([#+\-=.)])", r"\1\\\2", _markdown_text(part)) + "\n"
    above, below = ([as_markdown(text)] if text else [] for text in (part.caption, part.note))
    return "\n".join([*above, _tabulated(part, "pipe", _markdown_text), *below])


def as_latex(parts: Sequence[ReportPart]) -> str:
    """Paragraphs go under the first table, since a paper's body text is its author's."""
    tables = [part for part in parts if isinstance(part, ReportTable)]
    text = " ".join(part for part in parts if isinstance(part, str))
    if not tables:
        return _latex_text(text) + "\n"
    tables[0] = tables[0]._replace(note=f"{tables[0].note} {text}")
    return "\n".join(map(_latex_float, tables))


def _tabulated(table: ReportTable, style: str, escaped: Callable[[str], str]) -> str:
    header, *rows = (list(map(escaped, line)) for line in [table.header, *table.rows])
    sides = ["left" if i < table.text_columns else "right" for i in range(len(header))]
    rows = rows or [[""] * len(header)]
    return tabulate(rows, header, style, colalign=sides, disable_numparse=True) + "\n"


def _latex_float(table: ReportTable) -> str:
    """For an IEEE column if it fits, or else for the page. It needs no package."""

    def width_of(text: str) -> int:
        return max(map(len, _cell_lines(text)), default=0)

    # A heading takes more lines rather than widen its column much.
    folded = [
        "\n".join(textwrap.wrap(name, max([10, *map(len, cells)]), break_long_words=False))
        for name, *cells in zip(table.header, *table.rows, strict=True)
    ]
    table = table._replace(header=folded)
    fits = (each for each in LATEX_FLOATS if len(table.pieces(each[2], width_of)) == 1)
    kind, size, width = next(fits, LATEX_FLOATS[-1])
    pieces = (_tabulated(own, "latex_raw", _latex_cell) for own in table.pieces(width, width_of))
    lines = [
        rf"\begin{{{kind}}}[!t]",
        rf"\caption{{{_latex_text(table.caption)}}}\label{{tab:{table.key}}}",
        rf"\centering\{size}\renewcommand{{\arraystretch}}{{1.2}}\setlength{{\tabcolsep}}{{3pt}}",
        "\\par\\medskip\n".join(pieces).strip(),
        rf"\par\smallskip\parbox{{\linewidth}}{{\scriptsize {_latex_text(table.note)}}}",
        rf"\end{{{kind}}}",
    ]
    return "\n".join(lines) + "\n"


def _latex_cell(text: str) -> str:
    text = re.sub(r"(?<![^ (])-(?=[\d.]|inf\b)", "−", text)
    lines = list(map(_latex_text, _cell_lines(text)))
    stacked = r"\begin{tabular}{@{}l@{}}" + r"\\".join(lines) + r"\end{tabular}"
    return stacked if len(lines) > 1 else "".join(lines)


def _cell_lines(text: str) -> list[str]:
    return [part for line in text.split("\n") for part in textwrap.wrap(line, LATEX_CELL)]


def _markdown_text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", _one_line(text))


def _latex_text(text: str) -> str:
    apart = re.split(r"(?<=-)(?=-)|(?<=[!?])(?=`)", unicodedata.normalize("NFC", _one_line(text)))
    return "{}".join("".join(map(_latex_character, part)) for part in apart)  # no ligatures


def _latex_character(character: str) -> str:
    """pdfTeX stops at a character that its fonts lack."""
    if character in _LATEX or _KNOWN_TO_LATEX.match(character):
        return _LATEX.get(character, character)
    if character in _GREEK:
        name = unicodedata.name(character).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.capitalize() if character.isupper() else name.lower()}$"
    return f"{{[}}U+{ord(character):04X}{{]}}"


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text).strip()
