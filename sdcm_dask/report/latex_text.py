"""Any text as LaTeX that compiles without a package, under pdfLaTeX too."""

import re
import unicodedata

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
