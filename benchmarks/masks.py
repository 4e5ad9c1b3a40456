"""Times `heat` on irregular domains with insulated walls."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

import stencilfun as sf
from stencilfun.operators import Diffusion, Grid

from . import problems, reference
from .measure import OURS, ROUNDS, RTOL, Answer, Array, Side, compare, timed
from .session import Session


def shell(n: int, share: float) -> Array:
    """Return the mask of the inscribed ball's outer shell that fills this share of the box."""
    x, y, z = np.ix_(*[(2 * np.arange(n) + 1) / n - 1] * 3)
    volume = np.pi / 6 * (x * x + y * y + z * z) ** 1.5
    return (volume < np.pi / 6) & (volume >= np.pi / 6 - share)


def insulated_matrix(k: Array, inside: Array) -> Any:
    """Return the matrix of diffusion among the inside points, with no flux through the walls."""
    chosen = np.flatnonzero(inside)
    weights = scipy.sparse.csr_array(problems.diffusion_matrix(k)[chosen][:, chosen])
    weights.setdiag(0)
    return (weights - scipy.sparse.diags_array(weights.sum(axis=1))).tocsr()


def _first_calls(name: str, build: Callable[[], Any], b: Array, t: float, **traits: Any) -> Side:
    """Return a side whose every run is the first call on a new operator."""
    fresh = [timed(build) for _ in range(ROUNDS + 2)]

    def run() -> Answer:
        return Answer.of(sf.expmv(fresh.pop()[0], b, t, rtol=RTOL))

    return Side(run, name=name, build=fresh[-1][1], **traits)


def _beside_box_and_matrix(session: Session, name: str, inside: Array) -> None:
    k, b = problems.coefficient(inside.shape), problems.vector(inside.shape)
    t, ends, matrix = problems.heat_time(k), (-12 * k.max(), 0.0), insulated_matrix(k, inside)
    exact, series = b.copy(), reference.exp_series(t, ends)
    exact[inside] = reference.clenshaw(reference.sparse_step(matrix), ends, series, b[inside])
    masked, box = (Grid(k.shape, bc="neumann", mask=mask) for mask in (inside, None))
    sides = [
        _first_calls(OURS, lambda: Diffusion(masked, k), b, t),
        _first_calls(f"{OURS}, whole box", lambda: Diffusion(box, k), b, t, same_job=False),
        _first_calls(f"{OURS}, CSR", lambda: sf.as_operator(matrix), b[inside], t, same_job=False),
    ]
    compare(session, f"{name}, {len(k)}³", sides, exact)


def masked(session: Session) -> None:
    """An operator's first call in a ball and a shell, against the box and the inside's matrix."""
    (n,) = session.sizes(160)
    for name, share in (("ball", 1.0), ("shell", 1 / 6)):
        _beside_box_and_matrix(session, name, shell(n, share))
