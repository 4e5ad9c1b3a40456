"""Robin coefficients that vary along a face.

A ghost beyond such a face is ρ times its mirror image, with ρ an array. The kernel's tables hold
one factor per face, which is 1 for such a face. Further terms then add the *loss* ρ - 1 in the rows
that read the ghost.
"""

import itertools
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from ..grids.boundary import Axis, varies
from ..grids.indexing import Offset, along
from ..terms import Field, StencilTerm


def with_losses(axes: tuple[Axis, ...], terms: Iterable[StencilTerm]) -> list[StencilTerm]:
    """Return the terms with new terms for their losses, in place of any that they had."""

    @cache
    def crossings(offset: Offset) -> list[tuple[Field, ...]]:
        """Return the products in Π (1 + loss) - 1, taken over the faces that a read crosses."""
        choices = ([(), *_losses(axes, number, offset)] for number in range(len(axes)))
        return [sum(chosen, ()) for chosen in itertools.product(*choices)][1:]

    originals = [term for term in terms if term.rule != "loss"]
    return originals + [
        StencilTerm(sign * term.scale, offset, None, term.fields, "loss", factors + term.factors)
        for term in originals
        if term.rule in ("faces", "odd")
        for offset, sign in term.reads
        for factors in crossings(offset)
    ]


def _losses(axes: tuple[Axis, ...], number: int, offset: Offset) -> Iterator[tuple[Field, ...]]:
    """Yield the indicator field and the loss of each layer that reads beyond a varying face."""
    axis = axes[number]
    reach = abs(offset[number])
    side = int(offset[number] > 0)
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
