"""Draws well-posed problems: f is analytic on the numerical range of tA, and does not overflow."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import stencilfun as sf
from stencilfun import functions

from . import exact
from .exact import Action, Array, Exact, Scalar, expm, logm, norm
from .large import Modal, large_subject
from .layered import layered
from .subjects import Random, Subject, pick, subject, to_precision

_SUBJECTS = 144
_LARGE_SHARE = 0.8
_STIFF_EVERY = 12
_MOST_GROWTH = 12.0
"""The exponent by which an answer may grow or decay."""


class Function(NamedTuple):
    name: str
    ours: Any
    scalar: Scalar
    action: Action | None = None
    """f(M)b; without it, the function is drawn for Hermitian operators only."""


def _phi(k: int) -> Function:
    ours = functions.phi(k) if k else functions.exp
    return Function(
        f"phi({k})" if k else "exp", ours, partial(exact.phi, k), partial(exact.phi_action, k)
    )


def _power(alpha: float) -> Function:
    ours = functions.power(alpha)
    return Function(
        f"power({alpha})", ours, lambda z: z**alpha, lambda M, b: expm(alpha * logm(M)) @ b
    )


def _exp_power(alpha: float) -> Function:
    return Function(
        f"exp_power({alpha})", functions.exp_power(alpha), lambda z: np.exp(-(z**alpha)),
        lambda M, b: expm(-expm(alpha * logm(M))) @ b,
    )  # fmt: skip


def _of_two_exponentials(name: str, turn: complex, sign: int, divisor: complex) -> Function:
    def action(M: Array, b: Array) -> Array:
        return np.asarray((expm(turn * M) + sign * expm(-turn * M)) @ b / divisor)

    return Function(name, getattr(functions, name), getattr(np, name), action)


def _over_z(f: Scalar, z: Array) -> Array:
    return np.where(z == 0, 1, f(z) / np.where(z == 0, 1, z))


_Z_EXP = Function("z·exp(z)", *[lambda z: z * np.exp(z)] * 2, lambda M, b: M @ (expm(M) @ b))
_FERMI = Function("Fermi", *[lambda z: 1 / (1 + np.exp(z))] * 2)
_SIGN = Function("sign", functions.sign, np.sign)
_LOG = Function("log", functions.log, np.log, lambda M, b: logm(M) @ b)
_LOG1P = Function("log1p_over_z", functions.log1p_over_z, partial(_over_z, np.log1p))
_CIRCULAR = _of_two_exponentials("cos", 1j, 1, 2), _of_two_exponentials("sin", 1j, -1, 2j)
_HYPERBOLIC = _of_two_exponentials("cosh", 1, 1, 2), _of_two_exponentials("sinh", 1, -1, 2)
_WAVES = (
    Function("sinc", functions.sinc, partial(_over_z, np.sin)),
    Function("cos_sqrt", functions.cos_sqrt, lambda z: np.cos(np.sqrt(z))),
    Function("sinc_sqrt", functions.sinc_sqrt, lambda z: _over_z(np.sin, np.sqrt(z))),
)


def _narrow(rng: Random, A: Modal) -> tuple[list[Function], complex]:
    """Return a peak that covers few eigenvalues but at least one, and t."""
    z = A.real_range
    centre = float(z[pick(rng, 0, -1, rng.integers(len(z)))])
    width = np.ptp(z) * 10 ** -rng.uniform(1, 2.5)
    if centre == z[pick(rng, 0, -1)]:  # polynomials resolve the ends most finely
        width /= 30
    base = pick(rng, 0.0, 0.0, 1e-3)

    def peak(x: Array) -> Array:
        return np.asarray(base + np.exp(-(((x - centre) / width) ** 2)))

    if abs(z).min() < width and rng.random() < 0.5:
        return [
            Function("exp_power(2)", functions.exp_power(2), lambda x: np.exp(-x * x))
        ], 1 / width
    return [Function(f"peak of width {width:.3g} at {centre:.6g}", peak, peak)], 1.0


def _draw_job(rng: Random, A: Subject | Modal) -> tuple[list[Function], complex]:
    """Return a list of one function, or of those of a `phimv` sum, and t."""

    if isinstance(A, Modal) and A.hermitian and rng.random() < 0.1:
        return _narrow(rng, A)

    def time(decades: float, *rates: float) -> float:
        """Return a t with ‖tA‖ up to 10^decades, and no t·|rate| above the limit on growth."""
        t = 10 ** rng.uniform(-1, decades) / A.size
        return float(min([t, *(_MOST_GROWTH / abs(rate) for rate in rates if rate)]))

    decay = -A.sign * min(time(4, A.edge), 300 / (A.height or 1e-300))
    width = abs(A.real_range).max()
    positive = (
        A.edge > (1e-8 if A.hermitian and isinstance(A, Modal) else 1e-5) * A.size or A.nullity > 0
    )
    jobs: list[tuple[int, list[Function], complex]] = [
        (5, [_phi(0)], decay),
        (2, [_phi(pick(rng, 1, 1, 2, 3))], decay),
        (2, [_phi(k) for k in range(pick(rng, 2, 3, 5))], decay),
        (1, [_Z_EXP], decay),
        (1, [pick(rng, *_CIRCULAR)], time(2.3, A.height)),
        (1, [pick(rng, *_HYPERBOLIC)], time(2, width)),
    ]
    if A.hermitian:
        jobs += [(2, [_phi(pick(rng, 0, 0, 1))], 1j * time(2.5)), (1, [_FERMI], time(1.7))]
        if not positive and abs(A.real_range).min() > 3e-3 * A.size:
            jobs += [(10, [_SIGN], time(2))]
    if positive:
        alpha = pick(rng, -1.0, -0.5, -0.5, -0.25, -0.75, 0.25, 0.5, 0.5, 1.5)
        jobs += [(6, [_power(alpha)], A.sign * time(3)), (2, [_LOG], A.sign * time(3))]
        jobs += [(2, [_exp_power(pick(rng, 0.5, 0.75))], A.sign * time(3, A.edge))]
    if positive and A.hermitian:
        jobs += [(1, [_LOG1P], A.sign * time(3)), (2, [pick(rng, *_WAVES)], A.sign * time(2.3))]
    weights = np.array([job[0] for job in jobs])
    return jobs[rng.choice(len(jobs), p=weights / weights.sum())][1:]


def _draw_stiff_job(rng: Random, A: Modal) -> tuple[list[Function], complex]:
    """Return the functions and t of a stiff case, with t on the scale of the slowest rate."""
    t = 10 ** rng.uniform(-2.5, 1) / float(abs(A.values[A.values != 0]).min())
    decays = [_phi(0)], [_phi(0)], [_phi(pick(rng, 1, 3))], [_phi(k) for k in range(3)]
    if rng.random() < 0.5:
        return pick(rng, *decays), t
    power = _power(pick(rng, -1.5, -1.0, -0.75, -0.5, -0.5, -0.25, 0.25, 0.5, 1.5))
    return [pick(rng, power, power, power, _LOG, _exp_power(pick(rng, 0.3, 0.75)))], -t


def _near_eigenvector(rng: Random, A: Subject) -> Array:
    vectors = np.linalg.eigh(A.matrix + A.matrix.conj().T)[1] if A.hermitian else None
    if vectors is None:
        values, vectors = np.linalg.eig(A.matrix)
        vectors = vectors[:, np.argsort(abs(values))]
    n = len(vectors)
    v = vectors[:, pick(rng, 0, -1, rng.integers(n))]
    v = v if A.matrix.dtype.kind == "c" else v.real
    return np.asarray(v + 10 ** -rng.uniform(2, 7) * rng.standard_normal(n))


_VECTORS: dict[str, Callable[[Random, Subject, int], Array]] = {
    "rough": lambda rng, A, n: rng.standard_normal(n),
    "positive": lambda rng, A, n: rng.random(n),
    "complex": lambda rng, A, n: rng.standard_normal(n) + 1j * rng.standard_normal(n),
    "smooth": lambda rng, A, n: np.exp(-20 * (np.linspace(0, 1, n) - rng.random()) ** 2),
    "spike": lambda rng, A, n: np.eye(n)[rng.choice(np.flatnonzero(A.matrix.any(axis=0)))],
    "near an eigenvector": lambda rng, A, n: _near_eigenvector(rng, A),
}


def _large_vector(rng: Random, A: Modal, kind: str, gains: Array, single: bool) -> Array:
    """Return a vector b of this kind. `gains` holds |f| at the eigenvalues."""
    b = rng.standard_normal(A.order)
    if kind in ("positive", "spike"):
        return rng.random(A.order) if kind == "positive" else np.eye(1, A.order, np.argmax(b))[0]
    if kind == "rough":
        return b
    c, share = A.analyse(b), 10 ** -rng.uniform(1, 3 if single else 7)
    if kind == "hiding the largest f":
        c[np.argsort(gains)[-pick(rng, 1, 3, A.order // 8) :]] *= share
    else:
        c *= share
        c[rng.integers(A.order)] = 1
    return np.asarray(A.synthesise(c).real, float)


def _exact(A: Subject | Modal, f: Function, t: complex, b: Array) -> Exact:
    if isinstance(A, Modal):
        return A.apply(f.scalar, t, b)
    if A.hermitian or A.skew:
        return A.spectral.apply(f.scalar, t if A.hermitian else 1j * t, b)
    assert f.action is not None
    return exact.by_matrix(f.action, A.matrix, t, b)


class _Drawn(NamedTuple):
    subject: Subject | Modal
    operator: Any
    terms: list[Function]
    t: complex
    kind: str
    """The name of the distribution from which the sources were drawn."""
    sources: list[Array]


@dataclass(frozen=True)
class Case:
    description: str
    call: Callable[..., sf.Result]
    answer: Array
    uncertainty: float
    """The absolute uncertainty of `answer`."""
    rtol: float
    in_reach: bool
    """Whether the tolerance is well above what conditioning and rounding allow."""


def _draw_small(rng: Random, seed: int, single: bool) -> _Drawn:
    A = subject(seed, int(rng.integers(_SUBJECTS)))
    (terms, t), kind = _draw_job(rng, A), pick(rng, *_VECTORS)
    sources = [_VECTORS[kind](rng, A, len(A.matrix)) for _ in terms]
    return _Drawn(A, A.operator(single), terms, t, kind, sources)


def _draw_large(rng: Random, single: bool, stiff: bool) -> _Drawn:
    A = (layered if stiff else large_subject)(rng, single)
    terms, t = (_draw_stiff_job if stiff else _draw_job)(rng, A)
    kind = pick(rng, "rough", "rough", "positive", "spike", "hiding the largest f", "near a mode")
    with np.errstate(all="ignore"):
        gains = np.nan_to_num(abs(terms[0].scalar(t * A.values.astype(complex))), posinf=0)
    return _Drawn(
        A, A.A, terms, t, kind, [_large_vector(rng, A, kind, gains, single) for _ in terms]
    )


def _inside_only(call: Callable[..., sf.Result], inside: Array, sources: list[Array]) -> sf.Result:
    """Call with NaN outside the mask, and keep the inside of the answer."""
    whole = [np.full(inside.shape, np.nan, b.dtype) for b in sources]
    for field, b in zip(whole, sources, strict=True):
        field[inside] = b
    result = call(whole)
    return replace(result, value=result.value[inside])


def is_stiff(number: int) -> bool:
    return number % _STIFF_EVERY == _STIFF_EVERY - 1


def draw(seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, 1, number])
    single, stiff = rng.random() < 0.12, is_stiff(number)
    is_large = rng.random() < _LARGE_SHARE or stiff
    drawn = _draw_large(rng, single, stiff) if is_large else _draw_small(rng, seed, single)
    A, operator, terms, t, kind, sources = drawn
    sources = [to_precision(b, single) for b in sources]
    parts = [_exact(A, f, t, to_precision(b, False)) for f, b in zip(terms, sources, strict=True)]
    weighted = list(zip(exact.extended(np.array(t)) ** np.arange(len(parts)), parts, strict=True))
    answer = np.sum([weight * part.value for weight, part in weighted], axis=0)
    uncertainty = sum(abs(weight) * part.uncertainty(A.exact_entries) for weight, part in weighted)
    size = max(norm(answer), float(np.finfo(sources[0].dtype).tiny))
    condition = sum(float(abs(weight)) * part.sensitivity for weight, part in weighted) / size
    if isinstance(A, Modal) and A.in_single_precision:
        uncertainty += float(np.finfo(np.float32).eps) * condition * size
    floor = 10 * float(np.finfo(sources[0].dtype).eps * condition)
    rtol = 10.0 ** -int(rng.integers(3, 6 if single else 13))
    if rtol < floor < 1e-3 and rng.random() < 0.7:  # the others test that a warning comes
        rtol = 10.0 ** math.ceil(math.log10(floor))

    def call(**options: Any) -> sf.Result:
        options |= {"t": t, "rtol": rtol, "project": A.nullity > 0}

        def solve(vectors: list[Array]) -> sf.Result:
            if len(terms) > 1:
                return sf.phimv(operator, vectors, **options)
            return sf.funmv(terms[0].ours, operator, vectors[0], **options)

        inside = A.inside if isinstance(A, Modal) else None
        return solve(sources) if inside is None else _inside_only(solve, inside, sources)

    name = terms[0].name if len(terms) == 1 else f"phimv of {len(terms)}"
    description = (
        f"{name}; {A.name}{', singular' * (A.nullity > 0)}; order {len(answer)};"
        f" t‖A‖ = {t * A.size:.3g}; {kind};"
        f" rtol {rtol:g}{'; single' * single}; condition {condition:.0e}"
    )
    return Case(description, call, answer, float(uncertainty), rtol, rtol >= floor)
