"""statsmodels' summary classes, rendered so that a user's text stays text in every format."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

_NUMBER = re.compile(r"[-+]?(\d[\d,]*\.?\d*(e[-+]?\d+)?|inf)\**")
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


_FORMATS = {
    "z": "{:.3f}",
    "chi2": "{:.3f}",
    "df": "{:.0f}",
    "mean rows": "{:,.1f}",
    "time": "{:.10g}",
    "at time": "{:.10g}",
}
_FORMATS |= dict.fromkeys(("groups", "fewest rows", "most rows"), "{:,.0f}")


def column_format(values: Any) -> Callable[[float], str]:
    """One format for a column: four to six decimals, or else powers of ten."""
    sizes = np.abs(np.asarray(values, dtype=float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    smallest = sizes.min(initial=1)
    if sizes.max(initial=0) >= 1e7 or smallest < 1e-5:
        return "{:.3e}".format
    return f"{{:.{int(np.clip(1 - np.floor(np.log10(smallest)), 4, 6))}f}}".format


def table_p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def brief(value: float) -> str:
    return str(value) if isinstance(value, int) else f"{value:.6g}"


def p_value(value: float) -> str:
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.1e}" if value < 0.001 else f"{value:.3f}"


def latex_text(text: str) -> str:
    escaped = "".join(_LATEX.get(sign, sign) for sign in re.sub(r"\s+", " ", text))
    # After the \\ that ends a row, LaTeX would read [ or * as an option.
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped


def _latex_cell(text: str) -> str:
    """A number gets a true minus sign, and stars that leave its digits in line."""
    if found := re.fullmatch(r"(-?)(\d+\.\d+)(\**)", text):
        sign, digits, stars = found.groups()
        return (
            r"\textminus{}" * len(sign)
            + digits
            + rf"\rlap{{\textsuperscript{{{stars}}}}}" * bool(stars)
        )
    return latex_text(text)


def csv_lines(rows: Sequence[Sequence[str]]) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""

    def inert(cell: str) -> str:
        is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
        return "'" + cell if is_formula else cell

    text = io.StringIO()
    csv.writer(text).writerows([[inert(cell) for cell in row] for row in rows])
    return text.getvalue().replace("\r\n", "\n").removesuffix("\n")


class TextTable(SimpleTable):
    """Rows of text. ``aligns`` has an l or r for each column."""

    aligns: str
    has_header: bool
    width = 78
    n_footer = 0  # rows under a rule of their own

    @classmethod
    def of(
        cls, rows: Sequence[Sequence[str]], aligns: str, has_header: bool, title: str = ""
    ) -> TextTable:
        table = cls([list(row) for row in rows], title=title)
        table.aligns, table.has_header = aligns, has_header
        return table

    def _widths(self) -> list[int]:
        return [max(len(cell) for cell in column) for column in zip(*self.data)]

    def natural_width(self) -> int:
        return sum(self._widths()) + 2 * (len(self.aligns) - 1)

    def as_text(self, **_: object) -> str:
        widths = self._widths()
        width = max(self.width, self.natural_width())
        stretchy = [place for place, align in enumerate(self.aligns) if align == "r"] or [0]
        spare = width - self.natural_width()
        for order, place in enumerate(stretchy):
            widths[place] += (spare + order) // len(stretchy)
        lines = [
            "  ".join(
                cell.ljust(size) if align == "l" else cell.rjust(size)
                for cell, size, align in zip(row, widths, self.aligns)
            ).rstrip()
            for row in self.data
        ]
        if self.has_header:
            lines.insert(1, "-" * width)
        if self.n_footer:
            lines.insert(-self.n_footer, "-" * width)
        title = [self.title.center(width).rstrip()] if self.title else []
        return "\n".join([*title, "=" * width, *lines, "=" * width])

    def as_html(self, **_: object) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html_text(self.title)}</caption>")
        for place, row in enumerate(self.data):
            is_header = self.has_header and place == 0
            tags = ["th" if is_header or align == "l" else "td" for align in self.aligns]
            cells = (f"<{tag}>{html_text(cell)}</{tag}>" for tag, cell in zip(tags, row))
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        rows = [
            " & ".join(map(_latex_cell if self.n_footer else latex_text, row)) + r" \\"
            for row in self.data
        ]
        if self.n_footer:
            rows.insert(-self.n_footer, r"\midrule")
        if self.has_header:
            rows.insert(1, r"\midrule")
        if self.title:
            title = rf"\textbf{{{latex_text(self.title)}}}"
            rows.insert(0, rf"\multicolumn{{{len(self.aligns)}}}{{c}}{{{title}}} \\")
        lines = [rf"\begin{{tabular}}{{{self.aligns}}}", r"\toprule", *rows, r"\bottomrule"]
        text = "\n".join([*lines, r"\end{tabular}"])
        return f"\\begin{{center}}\n{text}\n\\end{{center}}" if center else text

    def as_csv(self, **_: object) -> str:
        return csv_lines([[self.title]] * bool(self.title) + self.data)


def html_text(text: str) -> str:
    # Jupyter would typeset what stands between two dollar signs.
    return html.escape(text).replace("$", "<span>$</span>")


def _html(tables: Sequence[TextTable], notes: Sequence[str]) -> str:
    paragraphs = (f"<p>{html_text(note)}</p>" for note in notes)
    return "\n".join([*(table.as_html() for table in tables), *paragraphs])


def frame_html(frame: Any, title: str, notes: Sequence[str]) -> str:
    rows = [[str(label), *map(brief, values)] for label, *values in frame.itertuples()]
    header = [str(frame.index.name or ""), *frame.columns]
    return _html([TextTable.of([header, *rows], "l" + "r" * frame.shape[1], True, title)], notes)


def _latex(tables: Sequence[TextTable], notes: Sequence[str]) -> str:
    return "\n\n".join([*(table.as_latex_tabular() for table in tables), *map(latex_text, notes)])


class Summary(summary.Summary):
    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        width = max([TextTable.width, *(table.natural_width() for table in self.tables)])
        for table in self.tables:
            table.width = width
        notes = [textwrap.fill(note, width, subsequent_indent="    ") for note in self._notes]
        return "\n".join([summary.summary_return(self.tables, "text"), *notes])

    def as_html(self) -> str:
        return _html(self.tables, self._notes)

    def as_latex(self) -> str:
        return _latex(self.tables, self._notes)

    def as_csv(self) -> str:
        notes = [csv_lines([[note]]) for note in self._notes]
        return "\n".join([*(table.as_csv() for table in self.tables), *notes])


class FrameSummary(summary2.Summary):
    def _text_tables(self) -> list[TextTable]:
        tables = []
        for frame, settings in zip(self.tables, self.settings):
            rows = [
                [settings["float_format"] % x if isinstance(x, float) else str(x) for x in row]
                for row in frame.itertuples(index=settings["index"])
            ]
            if settings["header"]:
                rows.insert(0, [""] * settings["index"] + [str(name) for name in frame.columns])
            aligns = "l" + settings["align"] * (len(rows[0]) - 1)
            tables.append(TextTable.of(rows, aligns, settings["header"]))
        return tables

    def as_html(self) -> str:
        tables = self._text_tables()
        tables[0].title = self.title
        return _html(tables, self.extra_txt)

    def as_latex(self, label: str = "") -> str:
        caption = rf"\caption{{{latex_text(self.title or '')}}}"
        tables = [table.as_latex_tabular(center=False) + "\n" for table in self._text_tables()]
        notes = rf"\smallskip{{\footnotesize {' '.join(map(latex_text, self.extra_txt))}\par}}"
        opening = [r"\begin{table}", r"\centering", caption, rf"\label{{{label}}}\smallskip"]
        return "\n".join([*opening, *tables, notes, r"\end{table}"])

    def as_csv(self) -> str:
        notes = [csv_lines([[note]]) for note in self.extra_txt]
        return "\n".join([*(table.as_csv() for table in self._text_tables()), *notes])


def _format_of(name: Hashable, column: pd.Series) -> Callable[[Any], str]:
    if column.dtype.kind not in "f":
        return "{:,}".format if column.dtype.kind in "iu" and name != "state" else str
    if str(name).startswith("P>") or name == "pvalue":
        return table_p_value
    return _FORMATS[str(name)].format if name in _FORMATS else column_format(column)


def text_table(frame: pd.DataFrame, title: str = "") -> TextTable:
    formats = [_format_of(name, column) for name, column in frame.items()]
    rows = [
        [str(name), *(show(value) for show, value in zip(formats, values))]
        for name, *values in frame.itertuples()
    ]
    header = [str(frame.index.name or ""), *map(str, frame.columns)]
    return TextTable.of([header, *rows], "l" + "r" * len(formats), True, title)


def summary_of_frames(title: str, frames: Sequence[pd.DataFrame], notes: Sequence[str]) -> Summary:
    summary = Summary()
    summary.tables = [
        text_table(frame, "" if place else title) for place, frame in enumerate(frames)
    ]
    if notes:
        summary.add_extra_txt([" ".join(note.splitlines()) for note in notes])
    return summary
