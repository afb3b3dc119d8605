"""Set a table of text as plain text, Markdown, HTML or LaTeX. Users' words stay words in each."""

import html
import re
import textwrap
import unicodedata
from typing import NamedTuple

_ROWS_ON_A_PAGE = 34
_ESCAPES = {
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
_MATHS = {
    **{"≥": r"\geq", "≤": r"\leq", "⩾": r"\geq", "⩽": r"\leq", "≠": r"\neq", "≈": r"\approx", "∼": r"\sim"},
    **{"−": "-", "±": r"\pm", "×": r"\times", "÷": r"\div", "·": r"\cdot", "∞": r"\infty", "√": r"\surd"},
    **{
        "→": r"\rightarrow",
        "←": r"\leftarrow",
        "↔": r"\leftrightarrow",
        "↑": r"\uparrow",
        "↓": r"\downarrow",
    },
    **{
        "∈": r"\in",
        "∑": r"\Sigma",
        "∆": r"\Delta",
        "∂": r"\partial",
        "∧": r"\wedge",
        "∨": r"\vee",
        "¬": r"\neg",
    },
    **{"°": r"^\circ", "′": "'", "µ": r"\mu", "ς": r"\varsigma", "ϕ": r"\phi", "ϵ": r"\epsilon", "«": r"\ll"},
    **{"»": r"\gg"},
    **{mark: f"^{{{digit}}}" for digit, mark in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{mark: f"_{{{digit}}}" for digit, mark in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_KNOWN_TO_LATEX = set("ßæÆœŒøØłŁı¡¿–—‘’“”…£€¥§©®•")
_ACCENTS = set("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327")
"""Those that LaTeX's default fonts can set on a letter of the Latin-1 and Latin Extended-A blocks."""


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
            shown = (
                html.escape(cell.text) + (f"<sup>{cell.stars}</sup>" if cell.stars else "") for cell in cells
            )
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
        """A table that is longer than a page goes on in further ones, under the same number."""
        pages, tables = self._pages(), []
        for number, rows in enumerate(pages):
            lines = [r"\begin{table}", r"\centering", rf"\caption{{{as_latex(self.title)}}}"]
            if number:
                lines[2:] = [
                    r"\addtocounter{table}{-1}",
                    rf"\caption[]{{{as_latex(self.title)} (continued)}}",
                ]
            lines += [rf"\begin{{tabular}}{{l{'c' * len(self.headings)}}}", r"\hline"]
            lines += [_latex_row("", list(map(as_latex, self.headings))), r"\hline"]
            for section in rows:
                lines += [_latex_row(name, list(map(_latex_number, cells))) for name, cells in section]
                lines.append(r"\hline")
            lines.append(r"\end{tabular}")
            if number == len(pages) - 1:
                lines.append(rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {as_latex(self.note)}}}")
            tables.append("\n".join([*lines, r"\end{table}", ""]))
        # LaTeX holds only so many tables that wait for a page.
        return "\\clearpage\n".join(tables)

    def _pages(self) -> list[list[list[tuple[str, list[Cell]]]]]:
        """The sections' rows, page by page. A row without a name stays with the one above it."""
        pages: list[list[list[tuple[str, list[Cell]]]]] = [[]]
        for section in self.sections:
            pages[-1].append([])
            for row in section:
                if row[0] and sum(map(len, pages[-1])) >= _ROWS_ON_A_PAGE:
                    pages[-1] = list(filter(None, pages[-1]))
                    pages.append([[]])
                pages[-1][-1].append(row)
        return pages

    @property
    def _rows(self) -> list[tuple[str, list[Cell]]]:
        return [row for rows in self.sections for row in rows]


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(_one_line(text), quote=False))


def _latex_number(cell: Cell) -> str:
    text = re.sub(r"(?<![\w])-(?=\d)", "$-$", as_latex(cell.text))
    return f"{text}$^{{{cell.stars}}}$" if cell.stars else text


def _latex_row(name: str, cells: list[str]) -> str:
    """The braces keep a name that starts with a star from joining the line break before it."""
    first = "{}" + as_latex(name) if name.startswith("*") else as_latex(name)
    return " & ".join([first, *cells]) + r" \\"


def as_latex(text: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def _character(mark: str) -> str:
    if mark in _ESCAPES:
        return _ESCAPES[mark]
    if mark in _MATHS:
        return f"${_MATHS[mark]}$"
    if mark in _LIKE_LATIN:
        return _LIKE_LATIN[mark]
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(mark, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        if "Α" <= mark <= "ω":
            return f"$\\{name.capitalize() if greek[1] == 'CAPITAL' else name}$"
    letter, *accents = list(unicodedata.normalize("NFD", mark))
    if " " <= mark <= "~" or mark in _KNOWN_TO_LATEX or (mark < "ƀ" and accents and set(accents) <= _ACCENTS):
        return mark
    if unicodedata.category(mark).startswith("C"):
        return ""
    # XeLaTeX and LuaLaTeX can set any character that the font has. pdfLaTeX gets its bare letter, or its number.
    stand_in = letter if letter.isascii() and letter.isalpha() else f"{{[}}U+{ord(mark):04X}{{]}}"
    return rf"\ifdefined\Umathchar {mark}\else {stand_in}\fi{{}}"
