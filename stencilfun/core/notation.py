"""Operators written out as the expressions that made them."""

import re
from collections.abc import Iterable, Sequence

_LONGEST = 240
"""Texts are cut to this length, since a loop that adds an operator to itself would double them."""


def _abridged(text: str) -> str:
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 3]}..."


def as_factor(text: str) -> str:
    """Return the text in parentheses, unless it is a name."""
    return text if text.isidentifier() else f"({text})"


def product_text(factors: Iterable[str]) -> str:
    return _abridged(" @ ".join(map(as_factor, factors)))


def _scaled(weight: complex, text: str) -> str:
    if weight == 1:
        return text
    factor = f"({text})" if re.search(r"^[-\d]| [-+] ", text) else text
    if weight.imag:
        return f"({weight:g}) * {factor}" if weight.real else f"{weight.imag:g}j * {factor}"
    return f"-{factor}" if weight == -1 else f"{weight.real:g} * {factor}"


def sum_text(terms: Sequence[tuple[complex, str]]) -> str:
    """Return the text of Σ weight·term. Terms of weight zero are left out, unless all are zero."""
    parts = [_scaled(*term) for term in terms if term[0]] or [_scaled(*terms[0])]
    return _abridged(" + ".join(parts).replace("+ -", "- "))
