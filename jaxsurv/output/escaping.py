"""Keep a user's text as text in Markdown, LaTeX and spreadsheets."""

import re
import unicodedata

# pdflatex knows the accents of Latin letters, but has these only in formulas.
_MATH = {
    "≤": r"\leq",
    "≥": r"\geq",
    "−": "-",
    "≠": r"\neq",
    "≈": r"\approx",
    "∞": r"\infty",
    "′": "'",
}
_MATH |= {raised: f"^{{{sign}}}" for raised, sign in zip("⁰⁴⁵⁶⁷⁸⁹⁺⁻", "0456789+-", strict=True)}
_MATH |= {lowered: f"_{{{digit}}}" for digit, lowered in enumerate("₀₁₂₃₄₅₆₇₈₉")}
_LETTERS = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi "
    "Psi Omega"
)
_GREEK = {
    letter: "\\" + name
    for letter, name in zip("αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _LETTERS.split(), strict=True)
}
_GREEK |= {
    g: rf"\mathrm{{{latin}}}" for g, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)
}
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
    **{sign: f"${code}$" for sign, code in (_MATH | _GREEK).items()},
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
    return "".join(_LATEX.get(sign, sign) for sign in unicodedata.normalize("NFC", one_line(text)))


def spreadsheet(text: str) -> str:
    """Text for a cell of a CSV file, which a spreadsheet must not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
