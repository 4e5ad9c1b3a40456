"""Quadrature rules f(z) ≈ Σ w/(σ - z), with nodes σ on a cut or on a curve around Ritz values."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ..core import EPS, TINY, Array, ConvergenceError
from ..functions.base import Function, is_entire
from ..functions.integral import gauss_rule
from ..method import Term
from .projection import ResidualFactor, pieces

_CLEAR_OF_CUT = 0.9 * np.pi  # the largest angle of a node, since the rule converges slowly beyond
_LARGEST_CALLABLE = 1e5  # on the curve, over the Ritz values: more would hide a singularity inside
_WIDER_CURVE = 4  # the mass that a curve may add by lying further out, where it needs fewer nodes
_REPRODUCED = 1e-14  # a relative misfit of Cauchy's formula that is rounding, not a singularity
_CHECKED = 0.9  # of the way to the curve; further out `missed` takes its share from f itself
_ROOM_BELOW, _ROOM_ABOVE = 4, 2  # later Ritz values spread, and more so towards the cut
_SPAN_OF_FOUR_NODES = 2.5  # in the logarithm of the condition number, for a Gauss rule
_LEAST_AXIS = 1e-3  # a single Ritz value, or a real spectrum, still needs an ellipse
_FOCI = (1, 0.99, 0.95, 0.8, 0.4)  # to try, as shares of the half axis
_MARGINS, _FAR_MARGINS = np.exp2(np.arange(3, -10, -0.5)), np.arange(16, 1, -0.2)
"""Levels beyond the outermost Ritz value to try, the widest first."""
_NO_FEATURES = np.zeros(0)


def has_cut_rule(f: Function) -> bool:
    return f.integral is not None and f.integral.inner == 1


class Contour(ABC):
    """Where the nodes lie, fitted to the Ritz values so far."""

    count: int
    """A number of nodes that is likely to be enough."""
    most: int

    @abstractmethod
    def rule(self, count: int) -> tuple[Array, Array]:
        """Nodes and weights. They may leave out a polynomial that the cycles so far reproduce."""

    @abstractmethod
    def suits(self, ritz: Array, rho: ResidualFactor) -> bool:
        """Whether it also serves a cycle with these Ritz values."""

    @abstractmethod
    def missed(self, z: Array, count: int) -> Array:
        """The part of f(z) that the rule leaves out because z is beyond its reach."""


class _CutContour(Contour):
    """Rational Gauss rules for a Stieltjes form."""

    most = 1000

    def __init__(self, term: Term, ritz: Array, rho: ResidualFactor) -> None:
        assert term.f.integral is not None
        self.term, self.form = term, term.f.integral
        self.start = self.form.density.start if self.form.density else 0.0
        low, high = self._range(np.append(rho.poles, ritz), rho)
        # Rounded ends last for many cycles, and let solves share cached rules.
        self.low = 16.0 ** math.floor(math.log(low / _ROOM_BELOW, 16))
        self.high = 4.0 ** math.ceil(math.log(_ROOM_ABOVE * high, 4))
        self.count = 4 * math.ceil(math.log(16 * self.high / self.low) / _SPAN_OF_FOUR_NODES)

    def _range(self, ritz: Array, rho: ResidualFactor) -> tuple[float, float]:
        distances, t = np.abs(self.term.t * ritz + self.start), self.term.t
        low = min(distances.min(), abs(t) * rho.resolution(-self.start / t))
        return max(low, EPS * distances.max()), distances.max()

    def suits(self, ritz: Array, rho: ResidualFactor) -> bool:
        low, high = self._range(ritz, rho)
        return self.low <= low and high <= self.high

    def rule(self, count: int) -> tuple[Array, Array]:
        form, t = self.form, self.term.t
        s, w = np.zeros(1), np.ones(1)
        if form.density is not None:
            s, w = gauss_rule(form.density, count, self.low, self.high)
        s = s + self.start
        return -s / t, -self.term.weight / t * w * (-s - form.root) ** form.power

    def missed(self, z: Array, count: int) -> Array:
        beyond = (np.abs(self.term.t * z + self.start) < self.low) & (self.form.power == 0)
        nodes, weights = self.rule(count)
        return np.where(beyond, self.term(z) - (1 / (nodes - z[:, None])) @ weights, 0)


class _EllipticContour(Contour):
    """The trapezoidal rule on center + focus·cosh(level + iφ), at the level that cancels least.

    The ellipse lies in the plane of tz, or with a `turn` in that of log(turn·tz), which keeps it
    clear of a singularity at zero. `margin` is zero if no level will do.
    """

    most = 2**16

    def __init__(
        self, term: Term, ritz: Array, rho: ResidualFactor, turn: float, features: Array
    ) -> None:
        self.term, self.turn = term, turn
        self.ritz = self._enclosed(np.append(rho.poles, ritz), rho)
        points = self._charted(self.ritz)
        x, y = points.real, points.imag
        self.center = complex(x.max() + x.min(), y.max() + y.min()) / 2
        axes = np.ptp(x) / 2 + _LEAST_AXIS, 1j * (np.ptp(y) / 2 + _LEAST_AXIS)
        foci = [axis * part for axis in axes for part in _FOCI]
        self.focus = min(foci, key=self._peak)
        self.inner = float(self._logs(self.ritz, self.focus).real.max())
        # Where f may have unknown singularities, Cauchy's formula must be able to reveal them.
        ceiling = math.inf if term.f.known else _LARGEST_CALLABLE * np.abs(term(self.ritz)).max()
        margins = _MARGINS
        masses = np.array([self._mass(margin, rho, ceiling) for margin in margins])
        if is_entire(term.f) and margins[masses.argmin()] > 2:
            # Around a tight cluster the best curve lies far out, where these levels are too sparse.
            margins = _FAR_MARGINS
            masses = np.array([self._mass(margin, rho, ceiling) for margin in margins])
        while np.isfinite(masses).any():
            best = np.argmax(masses <= _WIDER_CURVE * masses.min())
            self.margin = float(margins[best])
            self.count = 8 * math.ceil(3 / self.margin + 4)  # its error is exp(-count·margin)
            if term.f.known or self._reproduces_f(features):
                return
            masses[: best + 2] = np.inf
        self.margin = 0.0

    def _enclosed(self, ritz: Array, rho: ResidualFactor) -> Array:
        """ρ grows on the whole spectrum, which reaches closer to zero than the Ritz values do."""
        low = max(abs(self.term.t) * rho.resolution(0), EPS * np.abs(self.term.t * ritz).max())
        return np.asarray(
            np.append(ritz, [self.turn * low / self.term.t] if self.turn else []) + 0j
        )

    def _charted(self, z: Array) -> Array:
        w = self.term.t * z
        return np.asarray(np.log(self.turn * w + TINY + 0j) if self.turn else w)

    def _logs(self, z: Array, focus: complex) -> Array:
        """level + iφ of each z."""
        return np.asarray(np.arccosh((self._charted(z) - self.center) / focus + 0j))

    def _curve(self, focus: complex, level: float, count: int) -> tuple[Array, Array]:
        """Points z, NaN if the curve nears the cut, and dz/dφ / i."""
        logs = level + 2j * np.pi * (np.arange(count) + 0.5) / count
        w, tangents = self.center + focus * np.cosh(logs), focus * np.sinh(logs)
        if not self.turn:
            return w / self.term.t, tangents / self.term.t
        height = abs(focus) * (math.cosh(level) if focus.imag else math.sinh(level))
        clear = abs(self.center.imag) + height < _CLEAR_OF_CUT
        z = np.exp(w) / (self.turn * self.term.t if clear else np.nan)
        return z, z * tangents

    def _peak(self, focus: complex) -> float:
        z = self._curve(focus, float(self._logs(self.ritz, focus).real.max()), 64)[0]
        peak = float(np.abs(self.term(z)).max() * np.abs(np.diff(self._charted(z))).sum())
        return math.inf if math.isnan(peak) else peak

    def _mass(self, margin: float, rho: ResidualFactor, ceiling: float) -> float:
        z = self._curve(self.focus, self.inner + margin, 64)[0]
        sizes = np.abs(self.term(z))
        if not sizes.max() < ceiling:
            return math.inf
        mass = float(np.exp(np.log(sizes + TINY) + rho.log_size(z)).max())
        return math.inf if math.isnan(mass) else max(mass, TINY) * math.sqrt(1 + 1 / margin)

    def _reproduces_f(self, features: Array) -> bool:
        """By Cauchy's formula. A band or a kink that the curve never meets would else be lost."""
        is_within = self._logs(features, self.focus).real < self.inner + _CHECKED * self.margin
        z = np.sort(self.ritz)[np.linspace(0, len(self.ritz) - 1, 9).astype(int)]
        z, (nodes, weights) = np.append(z, features[is_within]), self.rule(4 * self.count)
        sums = np.concatenate([(1 / (nodes - x[:, None])) @ weights for x in pieces(z, len(nodes))])
        misfit = sums + self.missed(z, 4 * self.count) - self.term(z)
        size = max(
            100 * np.abs(self.term(self.ritz)).max(), np.abs(self.term(nodes)).max(initial=0)
        )
        return bool(np.abs(misfit).max() <= _REPRODUCED * size)

    def suits(self, ritz: Array, rho: ResidualFactor) -> bool:
        levels = self._logs(self._enclosed(ritz, rho), self.focus).real
        return bool(levels.max() <= self.inner + self.margin / 2)

    def rule(self, count: int) -> tuple[Array, Array]:
        nodes, tangents = self._curve(self.focus, self.inner + self.margin, count)
        weights = self.term(nodes) * tangents / count
        return nodes[weights != 0], weights[weights != 0]

    def missed(self, z: Array, count: int) -> Array:
        logs = self._logs(z, self.focus)
        share = 1 / (1 + np.exp(count * (self.inner + self.margin - logs)))
        beyond = (logs.real > self.inner + self.margin / 2) & (np.abs(share) > 1e-20)
        return np.where(beyond, self.term(z) * share, 0)


def fit_contour(
    term: Term, ritz: Array, rho: ResidualFactor, features: Array = _NO_FEATURES
) -> Contour | None:
    """For a cycle with these Ritz values after those in `rho`; None if f allows no rule there.

    `features` are the points at which a callable has been seen to be rough.
    """
    f = term.f
    if has_cut_rule(f):
        return _CutContour(term, ritz, rho)
    if any(singularity.kind == "jump" for singularity in f.singularities):
        return None
    side = float(np.sign((term.t * ritz).real.mean())) or 1.0
    if f.known:
        turns = [side if s.kind == "pole" else 1.0 for s in f.singularities] or [0.0]
    else:
        turns = [0.0, side] if np.isfinite(term([-1e-100, 0, 1e-100])).all() else [side, 0.0]
    try:
        ellipses = (_EllipticContour(term, ritz, rho, turn, features) for turn in turns)
        return next((ellipse for ellipse in ellipses if ellipse.margin), None)
    except ValueError:  # a callable that takes only real numbers
        return None


class WeightedNodes:
    """The error function as g(z) ≈ Σ w/(σ - z), where w holds β and the ρ(σ) of all cycles so far.

    It keeps a `coarse` and a `fine` rule, a factor √2 apart. Arrays have the nodes on their last
    axis; in a block method ρ has more axes before it. New nodes get their weights from `rho`, to
    which the caller adds each cycle after its update.
    """

    def __init__(
        self, term: Term, beta: float, contour: Contour, rho: ResidualFactor,
        features: Array = _NO_FEATURES,
    ) -> None:  # fmt: skip
        self.term, self.beta, self.rho, self._features = term, beta, rho, features
        self.noise = 0.0
        """What quadrature and cancellation have cost the updates so far."""
        self.largest_mass = 0.0
        """Of any update: the sum of the sizes of its terms."""
        self._move_to(contour)

    def failure(self) -> ConvergenceError:
        return ConvergenceError(
            f"the quadrature for {self.term.f.name} does not converge: Ritz values lie next to a"
            " singularity, or t is too long. Use Arnoldi(), TwoPassLanczos() or a larger m"
        )

    def refit(self, ritz: Array) -> None:
        """Move to a contour that also suits these Ritz values."""
        contour = fit_contour(self.term, ritz, self.rho, self._features)
        if contour is None:
            raise self.failure()
        self._move_to(contour)

    def _move_to(self, contour: Contour) -> None:
        self.contour, self.count = contour, contour.count
        self.first_mass = 0.0
        """That of the first update on this contour."""
        self.fine = self._rule()
        self.refine()

    def _rule(self) -> tuple[Array, Array]:
        nodes, weights = self.contour.rule(self.count)
        return nodes, self.beta * weights * self.rho(nodes)

    def refine(self) -> None:
        self.count = math.ceil(self.count * math.sqrt(2))
        self.coarse: tuple[Array, Array] = self.fine
        self.fine = self._rule()

    def within_reach(self, z: Array) -> Array:
        """g(z) for z among the Ritz values."""
        nodes, weights = self.fine
        parts = [weights @ (1 / (nodes[:, None] - x)) for x in pieces(z, len(nodes))]
        return np.concatenate(parts, axis=-1)

    def __call__(self, z: Array) -> Array:
        g, missed = self.within_reach(z) + 0j, self.contour.missed(z, self.count)
        beyond = missed != 0
        if beyond.any():
            g[..., beyond] += self.beta * missed[beyond] * self.rho(z[beyond])
        return g
