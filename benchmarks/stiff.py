"""Times diffusion with a coefficient of high contrast, where shifted solves beat polynomials."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
import scipy.special

import stencilfun as sf
from stencilfun.operators import Diffusion, Grid

from . import problems
from .measure import OURS, RTOL, Answer, Array, Side, compare, peer, timed
from .session import Row, Session

TIME = 3.0
_TIMED_ONCE = 4_000_000  # unknowns
Solve = Callable[[Array], Array]


def high_contrast_diffusion(shape: tuple[int, ...], jump: float | None = None) -> Diffusion:
    """Return diffusion whose k varies smoothly by 10⁴, or takes the values 1 and 1/`jump`."""
    random = np.random.default_rng(1).standard_normal(shape)
    g = scipy.ndimage.gaussian_filter(random, shape[0] / 32)
    g = (g - g.min()) / np.ptp(g)
    k = 10 ** (4 * (g - 1)) if jump is None else np.where(g > np.median(g), 1, 1 / jump)
    return Diffusion(Grid(shape, extent=(0, 1)), k, "harmonic")


def factorized(matrix: Any) -> Solve:
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options=options).solve


def by_pyamg(matrix: Any) -> Solve:
    import pyamg

    levels = pyamg.ruge_stuben_solver(scipy.sparse.csr_matrix(matrix))
    return lambda b: levels.solve(b, tol=RTOL, accel="cg")


def shifted(K: Any, shift: float) -> Any:
    return K + shift * scipy.sparse.eye_array(K.shape[0])


def shift_invert_lanczos(
    K: Any, f: Callable[[Array], Array], b: Array, shift: float, rtol: float, most: int
) -> Answer:
    """Return f(K)b from one factorisation, once two steps change it by less than `rtol`."""
    solve, beta = factorized(shifted(K, shift)), np.linalg.norm(b)
    V, diagonal, beside, answers = [b / beta], [], [], [np.zeros(0)] * 2
    for step in range(most):
        w = solve(V[-1]) - (beside[-1] * V[-2] if step else 0)
        diagonal.append(w @ V[-1])
        w -= diagonal[-1] * V[-1]
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside)
        answers.append(y := vectors @ (f(1 / values - shift) * vectors[0]))
        change = y - np.pad(answers[-3], (0, len(y) - len(answers[-3])))
        if np.linalg.norm(change) <= rtol * np.linalg.norm(y):
            break
        beside.append(np.linalg.norm(w))
        V.append(w / beside[-1])
    return Answer(beta * sum(c * v for c, v in zip(y, V, strict=False)), note=f"{len(y)} solves")


def by_shifts(
    K: Any, b: Array, ends: tuple[float, float], rtol: float, solver: Callable[[Any], Solve]
) -> Answer:
    """Return K^(-1/2)b after Hale, Higham and Trefethen (SIAM J. Numer. Anal. 46, 2008)."""
    low, high = ends
    n = math.ceil(math.log(4 / rtol) * math.log(16 * high / low) / (2 * math.pi**2))
    period = scipy.special.ellipkm1(low / high)
    sn, cn, dn, _ = scipy.special.ellipj((np.arange(n) + 0.5) * period / n, 1 - low / high)
    weights = 2 * period * math.sqrt(low) / (math.pi * n) * dn / cn**2
    terms = (w * solver(shifted(K, low * s * s))(b) for w, s in zip(weights, sn / cn, strict=True))
    return Answer(sum(terms), note=f"{n} shifts, from given bounds")


def _ours(name: str, call: Callable[[], sf.Result], size: int, **traits: Any) -> Side:
    def figures(row: Row) -> dict[str, Any]:
        assert row.seconds
        return {"µs an unknown": 1e6 * row.seconds / size}

    return Side(lambda: Answer.of(call()), name=name, figures=figures, **traits)


def _once(run: Callable[[], Answer], name: str = "") -> Side:
    return Side(run, rehearsal=lambda: Answer(np.zeros(1)), unseen="timed once", name=name)


def _invsqrt(A: Any, b: Array, **options: Any) -> sf.Result:
    return sf.funmv(sf.functions.invsqrt, -A, b, rtol=RTOL, **options)


def stiff(session: Session) -> None:
    """exp(3A)b and (-A)^(-1/2)b, where k varies by 10⁴."""
    (n,), (m,) = session.sizes(512), session.sizes(128)
    (A, seconds), b = timed(lambda: high_contrast_diffusion((n, n))), problems.vector((n, n))
    K, flat = -A.tosparse(), b.ravel()

    def decay(rtol: float) -> Answer:
        return shift_invert_lanczos(K, lambda z: np.exp(-TIME * z), flat, 10 / TIME, rtol, 60)

    ours = _ours(OURS, lambda: sf.expmv(A, b, TIME, rtol=RTOL), b.size, build=seconds)
    chebyshev = _ours("Chebyshev", lambda: sf.expmv(A, b, TIME, rtol=RTOL, max_vectors=4), b.size)
    lu = Side(lambda: decay(RTOL), name="splu", unseen="tracemalloc does not see its factors")
    compare(session, f"exp, {n}²", [ours, lu, chebyshev], decay(RTOL / 1e3).value)

    low = scipy.sparse.linalg.eigsh(K, 1, sigma=0, tol=1e-3)[0][0]
    ends = 0.99 * low, A.facts.region.radius
    inverse_sqrt = functools.partial(by_shifts, K, flat, ends)
    shift = math.sqrt(ends[0] * ends[1]) / 4
    sides = [
        _ours(OURS, lambda: _invsqrt(A, b), b.size, build=seconds),
        _once(lambda: inverse_sqrt(RTOL, factorized), "splu"),
        _once(
            lambda: shift_invert_lanczos(K, lambda z: z**-0.5, flat, shift, RTOL / 20, 600),
            "splu, Lanczos",
        ),
        peer(session, "pyamg", "pyamg", lambda: _once(lambda: inverse_sqrt(RTOL, by_pyamg))),
    ]
    compare(session, f"inverse root, {n}²", sides, inverse_sqrt(RTOL / 100, factorized).value)

    (A, seconds), b = timed(lambda: high_contrast_diffusion((m, m, m))), problems.vector((m, m, m))
    sides = [_ours(OURS, lambda: _invsqrt(A, b), b.size, build=seconds)]
    for method in (sf.TwoPassLanczos(), sf.Chebyshev()):
        run = functools.partial(_invsqrt, A, b, method=method)
        sides.append(_once(lambda run=run: Answer.of(run()), type(method).__name__))
    # The polynomials' small errors against this confirm it.
    exact = sf.funmv(sf.functions.invsqrt, -A, b, rtol=RTOL / 30).value
    compare(session, f"inverse root, {m}³", sides, exact)


def contrast(session: Session) -> None:
    """The time for an unknown of (-A)^(-1/2)b, by size, with smooth k and with jumps of 10⁶."""
    squares, cubes = session.sizes(256, 512, 1024, 2048), session.sizes(64, 128, 256)
    for n, axes in [*((n, 2) for n in squares), *((n, 3) for n in cubes)]:
        b = problems.vector((n,) * axes)
        sides = [
            _ours(
                name, functools.partial(_invsqrt, high_contrast_diffusion(b.shape, jump), b), b.size
            )
            for name, jump in ((OURS, None), (f"{OURS}, jumps", 1e6))
        ]
        if b.size > _TIMED_ONCE:
            sides = [replace(_once(side.run, side.name), figures=side.figures) for side in sides]
        compare(session, f"{n}{'²³'[axes - 2]}", sides, None)
