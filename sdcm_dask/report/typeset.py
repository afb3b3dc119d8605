"""Set a table of text as plain text, Markdown, HTML or LaTeX. Users' words stay words in each."""

import html
import re
import textwrap
from typing import NamedTuple

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    **{mark: "\\" + mark for mark in "&%$#_{}"},
}


class Cell(NamedTuple):
    """Numbers as text, and the stars that follow them."""

    text: str = ""
    stars: str = ""


class TextTable(NamedTuple):
    """Each of the `sections` has rows of a name and a cell for each of the `headings`."""

    title: str
    headings: list[str]
    sections: list[list[tuple[str, list[Cell]]]]
    note: str

    def plain(self) -> str:
        rows = [
            [_one_line(name), *(cell.text + cell.stars.ljust(3) for cell in cells)]
            for name, cells in self._rows
        ]
        rows.insert(0, ["", *(_one_line(heading) + "   " for heading in self.headings)])
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in rows
        ]
        rule, end = "-" * (first + sum(widths) + 2 * len(widths)), len(lines)
        for section in reversed(self.sections):
            lines.insert(end := end - len(section), rule)
        return "\n".join([self.title, *lines, rule, textwrap.fill(self.note, max(len(rule), 80))])

    def markdown(self) -> str:
        rows = [["", *map(_markdown, self.headings)], [":--", *["--:"] * len(self.headings)]]
        rows += [
            [_markdown(name), *(_markdown("".join(cell)) for cell in cells)] for name, cells in self._rows
        ]
        table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        return f"{_markdown(self.title)}\n\n{table}\n\n{_markdown(self.note)}\n"

    def html(self) -> str:
        def row(name: str, cells: list[Cell]) -> str:
            shown = (html.escape(cell.text) + f"<sup>{cell.stars}</sup>" * bool(cell.stars) for cell in cells)
            numbers = "".join(f'<td style="text-align:right">{text}</td>' for text in shown)
            return f'<tr><th style="text-align:left">{html.escape(name)}</th>{numbers}</tr>\n'

        head = "".join(f"<th>{html.escape(heading)}</th>" for heading in ["", *self.headings])
        bodies = "".join(f"<tbody>\n{''.join(row(*one) for one in rows)}</tbody>\n" for rows in self.sections)
        foot = f'<td colspan="{1 + len(self.headings)}" style="text-align:left">{html.escape(self.note)}</td>'
        return (
            f"<table>\n<caption>{html.escape(self.title)}</caption>\n<thead><tr>{head}</tr></thead>\n{bodies}"
            f"<tfoot><tr>{foot}</tr></tfoot>\n</table>\n"
        )

    def latex(self) -> str:
        def number(cell: Cell) -> str:
            text = re.sub(r"(?<![\w])-(?=\d)", "$-$", _latex(cell.text))
            return text + f"$^{{{cell.stars}}}$" * bool(cell.stars)

        def row(name: str, cells: list[str]) -> str:
            """The braces keep a name that starts with a star from joining the line break before it."""
            return " & ".join(["{}" * name.startswith("*") + _latex(name), *cells]) + r" \\"

        lines = [r"\begin{table}", r"\centering", rf"\caption{{{_latex(self.title)}}}"]
        lines += [rf"\begin{{tabular}}{{l{'c' * len(self.headings)}}}", r"\hline"]
        lines += [row("", list(map(_latex, self.headings))), r"\hline"]
        for rows in self.sections:
            lines += [*(row(name, list(map(number, cells))) for name, cells in rows), r"\hline"]
        lines += [
            r"\end{tabular}",
            rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {_latex(self.note)}}}",
        ]
        return "\n".join([*lines, r"\end{table}", ""])

    @property
    def _rows(self) -> list[tuple[str, list[Cell]]]:
        return [row for rows in self.sections for row in rows]


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(_one_line(text), quote=False))


def _latex(text: str) -> str:
    return "".join(_LATEX.get(mark, mark) for mark in _one_line(text))
