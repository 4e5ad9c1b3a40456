"""Operators written out as the expressions that made them."""

import re
from collections.abc import Iterable, Sequence

_LONGEST = 240  # characters; an operator that is made from itself in a loop would double its text


def _abridged(text: str) -> str:
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 3]}..."


def as_factor(text: str) -> str:
    """In brackets, unless it is a name."""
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
    """Those with weight zero are left out, unless all are."""
    parts = [_scaled(*term) for term in terms if term[0]] or [_scaled(*terms[0])]
    return _abridged(" + ".join(parts).replace("+ -", "- "))
