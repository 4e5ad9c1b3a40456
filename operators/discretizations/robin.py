"""Robin coefficients that vary along a face.

A ghost beyond such a face is ρ times its mirror image, with ρ an array. The kernel's tables hold
one factor a face, so there it is 1, and further terms add the loss ρ - 1 in the rows that it meets.
"""

import itertools
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from ..terms import Field, Offset, StencilTerm, along
from .boundary import Axis, varies


def with_losses(axes: tuple[Axis, ...], terms: Iterable[StencilTerm]) -> list[StencilTerm]:
    """`terms`, with those of the losses made afresh."""

    @cache
    def crossings(offset: Offset) -> list[tuple[Field, ...]]:
        """The factors in the expansion of Π (1 + loss) over the faces that a read crosses."""
        choices = ([(), *_losses(axes, number, offset)] for number in range(len(axes)))
        return [sum(chosen, ()) for chosen in itertools.product(*choices)][1:]

    own = [term for term in terms if term.rule != "loss"]
    return own + [
        StencilTerm(sign * term.scale, offset, None, term.fields, "loss", factors + term.factors)
        for term in own
        if term.rule in ("faces", "odd")
        for offset, sign in term.reads
        for factors in crossings(offset)
    ]


def _losses(axes: tuple[Axis, ...], number: int, offset: Offset) -> Iterator[tuple[Field, ...]]:
    """For each row that reads beyond a face of this axis: a field that marks it, and its loss."""
    axis, reach, side = axes[number], abs(offset[number]), int(offset[number] > 0)
    if reach > axis.length and any(map(varies, axis.faces)):
        raise ValueError(
            f"the stencil reaches across all of axis {number}, which it cannot do where Robin"
            " coefficients vary"
        )
    for row in range(reach if varies(axis.faces[side]) else 0):
        marks = np.eye(1, axis.length, axis.length - 1 - row if side else row)
        loss = axis.loss(side, reach - row)
        losses = Field.with_ghosts(loss, axes, tuple(map(abs, offset))).shifted(offset)
        yield Field.copy_of(along(len(axes), number, marks)), losses
