"""Summaries as text, HTML, LaTeX and CSV.

The classes extend statsmodels' own. They escape what they print, so that the name of a column or
of a level stays text in every format, and is never read as markup or as a spreadsheet's formula.
"""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from coxformula.common.number_formats import column_formatter, six_digits

_COLUMN_GAP = "  "

# Both patterns allow significance stars after the number.
_NUMBER = re.compile(r"[-+]?(\d[\d,]*\.?\d*(e[-+]?\d+)?|inf)\**")
_DECIMAL_NUMBER = re.compile(r"(?P<minus>-?)(?P<digits>\d+\.\d+)(?P<stars>\**)")

_LATEX_ESCAPES = {
    "&": r"\&",
    "%": r"\%",
    "$": r"\$",
    "#": r"\#",
    "_": r"\_",
    "{": r"\{",
    "}": r"\}",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


_SUMMARY_WIDTH = 78  # as in statsmodels


class TextTable(SimpleTable):
    """A table whose cells are already text.

    Attributes
    ----------
    aligns : str
        An "l" or an "r" for each column, to align it on the left or on the right.
    has_header : bool
        Whether the first row holds the names of the columns.
    min_width : int
        The least width of the table as text, in characters.
    n_footer_rows : int
        The number of rows at the bottom that a rule sets apart from the others.
    typesets_numbers : bool
        Whether LaTeX gets true minus signs and raised stars, as for publication.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        *,
        aligns: str,
        has_header: bool,
        title: str = "",
        min_width: int = _SUMMARY_WIDTH,
        n_footer_rows: int = 0,
        typesets_numbers: bool = False,
    ) -> None:
        super().__init__([list(row) for row in rows], title=title)
        self.aligns = aligns
        self.has_header = has_header
        self.min_width = min_width
        self.n_footer_rows = n_footer_rows
        self.typesets_numbers = typesets_numbers

    def with_layout(self, **changes: Any) -> TextTable:
        """The same cells, with other values for some keywords of the constructor."""
        layout = {
            "aligns": self.aligns,
            "has_header": self.has_header,
            "title": self.title,
            "min_width": self.min_width,
            "n_footer_rows": self.n_footer_rows,
            "typesets_numbers": self.typesets_numbers,
        }
        return TextTable(self.data, **(layout | changes))

    def natural_width(self) -> int:
        """The number of characters in a line, if no column is wider than its longest cell."""
        n_gaps = len(self.aligns) - 1
        return sum(self._natural_column_widths()) + n_gaps * len(_COLUMN_GAP)

    def as_text(self, **_: object) -> str:
        """The table as plain text."""
        table_width = max(self.min_width, self.natural_width())
        column_widths = self._stretched_column_widths(table_width)
        single_rule = "-" * table_width
        double_rule = "=" * table_width

        body = [self._text_row(row, column_widths) for row in self.data]
        if self.has_header:
            body.insert(1, single_rule)
        if self.n_footer_rows:
            body.insert(-self.n_footer_rows, single_rule)

        lines = [double_rule, *body, double_rule]
        if self.title:
            lines.insert(0, self.title.center(table_width).rstrip())
        return "\n".join(lines)

    def as_html(self, **_: object) -> str:
        """The table as HTML. The header and the columns on the left are headings."""
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{_html_text(self.title)}</caption>")

        for row_index, row in enumerate(self.data):
            is_header = self.has_header and row_index == 0
            cells = []
            for cell, align in zip(row, self.aligns):
                tag = "th" if is_header or align == "l" else "td"
                cells.append(f"<{tag}>{_html_text(cell)}</{tag}>")
            lines.append("<tr>" + "".join(cells) + "</tr>")

        lines.append("</table>")
        return "\n".join(lines)

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        """The table as a LaTeX tabular, which needs the package booktabs."""
        typeset = _latex_number_or_text if self.typesets_numbers else escape_latex
        body = []
        for row in self.data:
            cells = [typeset(cell) for cell in row]
            body.append(" & ".join(cells) + r" \\")

        if self.n_footer_rows:
            body.insert(-self.n_footer_rows, r"\midrule")
        if self.has_header:
            body.insert(1, r"\midrule")
        if self.title:
            title = _latex_command("textbf", escape_latex(self.title))
            n_columns = str(len(self.aligns))
            body.insert(0, _latex_command("multicolumn", n_columns, "c", title) + r" \\")

        lines = [
            _latex_command("begin", "tabular", self.aligns),
            r"\toprule",
            *body,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        if center:
            lines = [r"\begin{center}", *lines, r"\end{center}"]
        return "\n".join(lines)

    def as_csv(self, **_: object) -> str:
        """The table as CSV, with any title in a row of its own."""
        if self.title:
            return _csv_lines([[self.title], *self.data])
        return _csv_lines(self.data)

    def _natural_column_widths(self) -> list[int]:
        """The length of each column's longest cell."""
        columns = zip(*self.data)
        return [max(map(len, column)) for column in columns]

    def _stretched_column_widths(self, table_width: int) -> list[int]:
        """Widths that fill the table. The right-aligned columns divide the spare room evenly."""
        column_widths = self._natural_column_widths()
        spare_width = table_width - self.natural_width()

        stretching_columns = [index for index, align in enumerate(self.aligns) if align == "r"]
        if not stretching_columns:
            stretching_columns = [0]
        for rank, index in enumerate(stretching_columns):
            # Adding the rank gives the remainder of the division to the last columns.
            column_widths[index] += (spare_width + rank) // len(stretching_columns)
        return column_widths

    def _text_row(self, row: Sequence[str], column_widths: list[int]) -> str:
        cells = []
        for cell, width, align in zip(row, column_widths, self.aligns):
            cells.append(cell.ljust(width) if align == "l" else cell.rjust(width))
        return _COLUMN_GAP.join(cells).rstrip()


class Summary(summary.Summary):
    """What ``summary()`` returns: some `TextTable` objects, and notes under them."""

    @property
    def _notes(self) -> list[str]:
        if not self.extra_txt:
            return []
        return self.extra_txt.splitlines()

    def as_text(self) -> str:
        """The summary as plain text, with all tables and notes at one width."""
        natural_widths = [table.natural_width() for table in self.tables]
        width = max([_SUMMARY_WIDTH, *natural_widths])
        stretched = [table.with_layout(min_width=width) for table in self.tables]

        tables = summary.summary_return(stretched, "text")
        notes = [textwrap.fill(note, width, subsequent_indent="    ") for note in self._notes]
        return "\n".join([tables, *notes])

    def as_html(self) -> str:
        """The summary as HTML."""
        return _html_with_notes(self.tables, self._notes)

    def as_latex(self) -> str:
        """The summary as LaTeX, which needs the package booktabs."""
        tabulars = [table.as_latex_tabular() for table in self.tables]
        paragraphs = [escape_latex(note) for note in self._notes]
        return "\n\n".join([*tabulars, *paragraphs])

    def as_csv(self) -> str:
        """The summary as CSV."""
        return _csv_with_notes(self.tables, self._notes)


class FrameSummary(summary2.Summary):
    """What ``summary2()`` returns: some DataFrames, and notes under them."""

    def as_html(self) -> str:
        """The summary as HTML."""
        return _html_with_notes(self._titled_tables(), self.extra_txt)

    def as_latex(self, label: str = "") -> str:
        """The summary as a LaTeX table with the given ``label``. It needs the package booktabs."""
        caption = escape_latex(self.title) if self.title else ""
        tabulars = [table.as_latex_tabular(center=False) + "\n" for table in self._text_tables()]
        notes = " ".join(escape_latex(note) for note in self.extra_txt)
        lines = [
            r"\begin{table}",
            r"\centering",
            _latex_command("caption", caption),
            _latex_command("label", label) + r"\smallskip",
            *tabulars,
            r"\smallskip{\footnotesize " + notes + r"\par}",
            r"\end{table}",
        ]
        return "\n".join(lines)

    def as_csv(self) -> str:
        """The summary as CSV."""
        return _csv_with_notes(self._text_tables(), self.extra_txt)

    def _titled_tables(self) -> list[TextTable]:
        first, *others = self._text_tables()
        return [first.with_layout(title=self.title), *others]

    def _text_tables(self) -> list[TextTable]:
        """The frames as tables of text, each under the settings that ``add_df`` was given."""
        return [
            _table_with_settings(frame, settings)
            for frame, settings in zip(self.tables, self.settings)
        ]


def summary_of_frames(title: str, frames: Sequence[pd.DataFrame], notes: Sequence[str]) -> Summary:
    """A summary with a table for each frame, and the title above the first."""
    result = Summary()
    for index, frame in enumerate(frames):
        table_title = title if index == 0 else ""
        result.tables.append(_table_of_frame(frame, table_title))

    if notes:
        # statsmodels stores the notes as one text, with a line for each.
        result.add_extra_txt([" ".join(note.splitlines()) for note in notes])
    return result


def frame_html(frame: pd.DataFrame, title: str, notes: Sequence[str]) -> str:
    """A frame of numbers as an HTML table with a title and notes, for display in a notebook."""
    body = []
    for label, *values in frame.itertuples():
        cells = [six_digits(value) for value in values]
        body.append([str(label), *cells])
    return _html_with_notes([_labelled_table(frame, body, title)], notes)


def p_value(value: float) -> str:
    """A p-value for a sentence: three decimals, or scientific notation below 0.001."""
    if value < 1e-300:
        return "<1e-300"
    if value < 0.001:
        return f"{value:.1e}"
    return f"{value:.3f}"


def escape_latex(text: str) -> str:
    """Text on one line, with LaTeX's special characters escaped."""
    one_line = re.sub(r"\s+", " ", text)
    escaped = "".join(_LATEX_ESCAPES.get(character, character) for character in one_line)
    # After the \\ that ends a row, LaTeX would read [ or * as an option.
    if escaped.startswith(("[", "*")):
        return "{}" + escaped
    return escaped


def _table_of_frame(frame: pd.DataFrame, title: str) -> TextTable:
    """A frame as a table of text, with each column in the format that suits its name and values."""
    formatters = [column_formatter(name, column) for name, column in frame.items()]
    body = []
    for label, *values in frame.itertuples():
        cells = [formatter(value) for formatter, value in zip(formatters, values)]
        body.append([str(label), *cells])
    return _labelled_table(frame, body, title)


def _labelled_table(frame: pd.DataFrame, body: list[list[str]], title: str) -> TextTable:
    """The rows of ``body`` under the frame's header: labels on the left, values on the right."""
    index_name = str(frame.index.name) if frame.index.name else ""
    column_names = [str(name) for name in frame.columns]
    header = [index_name, *column_names]
    aligns = "l" + "r" * len(column_names)
    return TextTable([header, *body], aligns=aligns, has_header=True, title=title)


def _table_with_settings(frame: pd.DataFrame, settings: Mapping[str, Any]) -> TextTable:
    """A frame as a table of text, under summary2's index, header, float_format and align."""

    def cell_text(value: object) -> str:
        if isinstance(value, float):
            return settings["float_format"] % value
        return str(value)

    rows = []
    if settings["header"]:
        header = [str(name) for name in frame.columns]
        if settings["index"]:
            header.insert(0, "")
        rows.append(header)
    for values in frame.itertuples(index=settings["index"]):
        rows.append([cell_text(value) for value in values])

    n_columns = len(rows[0])
    aligns = "l" + settings["align"] * (n_columns - 1)
    return TextTable(rows, aligns=aligns, has_header=settings["header"])


def _html_text(text: str) -> str:
    """Text with HTML's special characters escaped."""
    # Jupyter would typeset what stands between two dollar signs.
    return html.escape(text).replace("$", "<span>$</span>")


def _html_with_notes(tables: Sequence[TextTable], notes: Sequence[str]) -> str:
    html_tables = [table.as_html() for table in tables]
    paragraphs = [f"<p>{_html_text(note)}</p>" for note in notes]
    return "\n".join([*html_tables, *paragraphs])


def _latex_command(name: str, *arguments: str) -> str:
    r"""The command ``\name{first}{second}...``."""
    arguments_in_braces = "".join(f"{{{argument}}}" for argument in arguments)
    return f"\\{name}{arguments_in_braces}"


def _latex_number_or_text(cell: str) -> str:
    """A cell in LaTeX. A number gets a true minus sign, and stars that keep its digits in line."""
    number = _DECIMAL_NUMBER.fullmatch(cell)
    if number is None:
        return escape_latex(cell)

    text = number["digits"]
    if number["minus"]:
        text = r"\textminus{}" + text
    if number["stars"]:
        text += _latex_command("rlap", _latex_command("textsuperscript", number["stars"]))
    return text


def _csv_cell(cell: str) -> str:
    """A cell, with a leading apostrophe if a spreadsheet would run it as a formula."""
    starts_like_formula = cell.lstrip().startswith(("=", "+", "-", "@"))
    if starts_like_formula and not _NUMBER.fullmatch(cell):
        return "'" + cell
    return cell


def _csv_lines(rows: Sequence[Sequence[str]]) -> str:
    """Rows of cells as CSV, without a newline after the last."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    for row in rows:
        writer.writerow([_csv_cell(cell) for cell in row])
    return buffer.getvalue().replace("\r\n", "\n").removesuffix("\n")


def _csv_with_notes(tables: Sequence[TextTable], notes: Sequence[str]) -> str:
    csv_tables = [table.as_csv() for table in tables]
    note_rows = [_csv_lines([[note]]) for note in notes]
    return "\n".join([*csv_tables, *note_rows])
