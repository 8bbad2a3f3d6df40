"""Keep a user's text as text in Markdown, LaTeX and spreadsheets."""

import re

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*"},  # after \\, these would start an option
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
}


def one_line(text: str) -> str:
    """Text without the line breaks and control codes that would end a row or drive a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def markdown(text: str) -> str:
    """Text for a paragraph or a cell of Markdown."""
    escaped = re.sub(r"[\\`*_\[\]<>|&~$#!@]|:(?=\S)|(?<=www)\.", r"\\\g<0>", one_line(text))
    return re.sub(r"^(\d*)([-+.)])(?=\s|$|-)", r"\1\\\2", escaped)  # or it would start a list


def latex(text: str) -> str:
    """Text for a paragraph or a cell of LaTeX."""
    return "".join(_LATEX.get(sign, sign) for sign in one_line(text))


def spreadsheet(text: str) -> str:
    """Text for a cell of a CSV file, which a spreadsheet must not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
