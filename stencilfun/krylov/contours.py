"""Quadrature rules f(z) ≈ Σ w/(σ - z), for restarting a Krylov method.

The nodes σ lie on f's branch cut if f has a Stieltjes form, and otherwise on a closed curve around
the Ritz values, for Cauchy's formula. `WeightedNodes` uses such a rule to represent the error
function g.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from ..core import EPS, TINY, Array, ConvergenceError
from ..functions.base import Function, is_entire
from ..functions.integral import gauss_rule
from ..method import Term
from .projection import ResidualFactor, pieces

_LARGEST_NODE_ANGLE = 0.9 * np.pi
"""Nodes stay within this angle of the positive axis, as a rule converges slowly near the cut."""
_LARGEST_CALLABLE = 1e5
"""A callable may be at most this many times larger on the curve than at the Ritz values. Otherwise
rounding in Cauchy's formula could hide a singularity inside the curve."""
_WIDER_CURVE_ALLOWANCE = 4
"""A wider curve needs fewer nodes, so it is preferred if it cancels up to this many times more."""
_CAUCHY_MISFIT = 1e-14
"""Up to this relative error in Cauchy's formula, the cause is rounding and not a singularity."""
_CHECKED_FRACTION = 0.9
"""Cauchy's formula is checked at feature points up to this fraction of the way to the curve.
Further out, `missed` takes a part of the value from f itself."""
_ROOM_BELOW, _ROOM_ABOVE = 4, 2
"""A rule on a cut serves a range wider than the Ritz values by these factors, because later Ritz
values spread, especially towards the cut."""
_LOG_RANGE_PER_FOUR_NODES = 2.5
"""A rational Gauss rule starts with four nodes for each such increase in log(high/low)."""
_LEAST_AXIS = 1e-3
"""This is added to each semi-axis, so that even a single Ritz value gets a proper ellipse."""
_FOCI = (1, 0.99, 0.95, 0.8, 0.4)
"""The foci are tried at these fractions of each semi-axis of the box around the Ritz values."""
_MARGINS, _FAR_MARGINS = np.exp2(np.arange(3, -10, -0.5)), np.arange(16, 1, -0.2)
"""The curve is tried at these levels beyond the outermost Ritz value, the widest first."""
_NO_FEATURES = np.zeros(0)


def has_cut_rule(f: Function) -> bool:
    """Return whether f has a Stieltjes form in z itself, and not in z² as the sign function has."""
    return f.integral is not None and f.integral.inner == 1


class Contour(ABC):
    """A family of quadrature rules for one term, fitted to the Ritz values so far."""

    count: int
    """A number of nodes that is likely to be enough."""
    most: int
    """The largest number of nodes that is worth trying."""

    @abstractmethod
    def rule(self, count: int) -> tuple[Array, Array]:
        """Return the nodes σ and the weights w of the rule with about `count` nodes.

        The sum may differ from f by a polynomial, which the cycles so far must reproduce exactly.
        """

    @abstractmethod
    def suits(self, ritz: Array, rho: ResidualFactor) -> bool:
        """Return whether the rules are also accurate for a new cycle with these Ritz values."""

    @abstractmethod
    def missed(self, z: Array, count: int) -> Array:
        """Return f(z) less the rule's sum for z outside the rule's range, and zero within it."""


class _CutContour(Contour):
    """Rational Gauss rules for a Stieltjes form, whose nodes lie on the branch cut.

    They are accurate where the distance of tz from the branch point -start is between `low` and
    `high`.
    """

    most = 1000

    def __init__(self, term: Term, ritz: Array, rho: ResidualFactor) -> None:
        assert term.f.integral is not None
        self.term, self.form = term, term.f.integral
        self.start = self.form.density.start if self.form.density else 0.0
        low, high = self._distance_range(np.append(rho.poles, ritz), rho)
        # Rounding the ends outwards makes them last for many cycles, and lets solves share rules.
        self.low = 16.0 ** math.floor(math.log(low / _ROOM_BELOW, 16))
        self.high = 4.0 ** math.ceil(math.log(_ROOM_ABOVE * high, 4))
        self.count = 4 * math.ceil(math.log(16 * self.high / self.low) / _LOG_RANGE_PER_FOUR_NODES)

    def _distance_range(self, ritz: Array, rho: ResidualFactor) -> tuple[float, float]:
        """Return the least and greatest distance from the branch point that a rule must serve.

        The rule also integrates ρ, which may vary on a finer scale than any Ritz value's distance.
        """
        distances, t = np.abs(self.term.t * ritz + self.start), self.term.t
        low = min(distances.min(), abs(t) * rho.resolution(-self.start / t))
        return max(low, EPS * distances.max()), distances.max()

    def suits(self, ritz: Array, rho: ResidualFactor) -> bool:
        low, high = self._distance_range(ritz, rho)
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
    """The trapezoidal rule for Cauchy's integral on the ellipse center + focus·cosh(level + iφ).

    If `log_sign` is zero, the ellipse lies in the plane of tz. If it is ±1, the ellipse lies in the
    plane of log(log_sign·tz), which keeps the curve clear of a singularity at zero.

    The level is `inner` + `margin`. The first just encloses the Ritz values, and the second is
    chosen so that the sum cancels little. `margin` is zero if no level is usable.
    """

    most = 2**16

    def __init__(
        self, term: Term, ritz: Array, rho: ResidualFactor, log_sign: float, features: Array
    ) -> None:
        self.term, self.log_sign = term, log_sign
        self.ritz = self._points_to_enclose(np.append(rho.poles, ritz), rho)
        points = self._to_plane(self.ritz)
        x, y = points.real, points.imag
        self.center = complex(x.max() + x.min(), y.max() + y.min()) / 2
        axes = np.ptp(x) / 2 + _LEAST_AXIS, 1j * (np.ptp(y) / 2 + _LEAST_AXIS)
        foci = [axis * part for axis in axes for part in _FOCI]
        self.focus = min(foci, key=self._cauchy_bound)
        self.inner = float(self._elliptic_coordinates(self.ritz, self.focus).real.max())
        # Where f may have unknown singularities, Cauchy's formula must be able to reveal them.
        ceiling = math.inf if term.f.known else _LARGEST_CALLABLE * np.abs(term(self.ritz)).max()
        margins = _MARGINS
        cancellations = np.array([self._cancellation(margin, rho, ceiling) for margin in margins])
        if is_entire(term.f) and margins[cancellations.argmin()] > 2:
            # Around a tight cluster the best curve lies far out, where these levels are too sparse.
            margins = _FAR_MARGINS
            cancellations = np.array(
                [self._cancellation(margin, rho, ceiling) for margin in margins]
            )
        while np.isfinite(cancellations).any():
            best = np.argmax(cancellations <= _WIDER_CURVE_ALLOWANCE * cancellations.min())
            self.margin = float(margins[best])
            self.count = 8 * math.ceil(3 / self.margin + 4)  # The error is exp(-count·margin).
            if term.f.known or self._reproduces_f(features):
                return
            cancellations[: best + 2] = np.inf  # A singularity is inside, so try a tighter curve.
        self.margin = 0.0

    def _points_to_enclose(self, ritz: Array, rho: ResidualFactor) -> Array:
        """Return the Ritz values, and in the logarithmic plane one more point near zero.

        ρ grows on the whole spectrum, which reaches closer to zero than the Ritz values do.
        """
        low = max(abs(self.term.t) * rho.resolution(0), EPS * np.abs(self.term.t * ritz).max())
        return np.asarray(
            np.append(ritz, [self.log_sign * low / self.term.t] if self.log_sign else []) + 0j
        )

    def _to_plane(self, z: Array) -> Array:
        """Map z to the plane in which the ellipse lies."""
        w = self.term.t * z
        return np.asarray(np.log(self.log_sign * w + TINY + 0j) if self.log_sign else w)

    def _elliptic_coordinates(self, z: Array, focus: complex) -> Array:
        """Return level + iφ for each z, among the ellipses with this focus."""
        return np.asarray(np.arccosh((self._to_plane(z) - self.center) / focus + 0j))

    def _curve(self, focus: complex, level: float, count: int) -> tuple[Array, Array]:
        """Return `count` points z of the curve, and (dz/dφ)/i; NaN if it is too near the cut."""
        coordinates = level + 2j * np.pi * (np.arange(count) + 0.5) / count
        w, tangents = self.center + focus * np.cosh(coordinates), focus * np.sinh(coordinates)
        if not self.log_sign:
            return w / self.term.t, tangents / self.term.t
        height = abs(focus) * (math.cosh(level) if focus.imag else math.sinh(level))
        clear = abs(self.center.imag) + height < _LARGEST_NODE_ANGLE
        z = np.exp(w) / (self.log_sign * self.term.t if clear else np.nan)
        return z, z * tangents

    def _cauchy_bound(self, focus: complex) -> float:
        """Return max |f| times the perimeter of the tightest enclosing ellipse with this focus."""
        z = self._curve(focus, float(self._elliptic_coordinates(self.ritz, focus).real.max()), 64)[
            0
        ]
        bound = float(np.abs(self.term(z)).max() * np.abs(np.diff(self._to_plane(z))).sum())
        return math.inf if math.isnan(bound) else bound

    def _cancellation(self, margin: float, rho: ResidualFactor, ceiling: float) -> float:
        """Return a measure of the rounding error of a sum over the curve with this margin.

        It is max |f·ρ| on the curve, with a penalty for a small margin, which needs many nodes. It
        is infinite if |f| reaches `ceiling`.
        """
        z = self._curve(self.focus, self.inner + margin, 64)[0]
        moduli = np.abs(self.term(z))
        if not moduli.max() < ceiling:
            return math.inf
        largest_term = float(np.exp(np.log(moduli + TINY) + rho.log_size(z)).max())
        return (
            math.inf
            if math.isnan(largest_term)
            else max(largest_term, TINY) * math.sqrt(1 + 1 / margin)
        )

    def _reproduces_f(self, features: Array) -> bool:
        """Return whether Cauchy's formula reproduces f at some Ritz values and at the `features`.

        Without this test, a narrow band or a kink of a callable inside the curve would be lost.
        """
        is_within = (
            self._elliptic_coordinates(features, self.focus).real
            < self.inner + _CHECKED_FRACTION * self.margin
        )
        z = np.sort(self.ritz)[np.linspace(0, len(self.ritz) - 1, 9).astype(int)]
        z, (nodes, weights) = np.append(z, features[is_within]), self.rule(4 * self.count)
        sums = np.concatenate([(1 / (nodes - x[:, None])) @ weights for x in pieces(z, len(nodes))])
        misfit = sums + self.missed(z, 4 * self.count) - self.term(z)
        size = max(
            100 * np.abs(self.term(self.ritz)).max(), np.abs(self.term(nodes)).max(initial=0)
        )
        return bool(np.abs(misfit).max() <= _CAUCHY_MISFIT * size)

    def suits(self, ritz: Array, rho: ResidualFactor) -> bool:
        levels = self._elliptic_coordinates(self._points_to_enclose(ritz, rho), self.focus).real
        return bool(levels.max() <= self.inner + self.margin / 2)

    def rule(self, count: int) -> tuple[Array, Array]:
        nodes, tangents = self._curve(self.focus, self.inner + self.margin, count)
        weights = self.term(nodes) * tangents / count
        return nodes[weights != 0], weights[weights != 0]

    def missed(self, z: Array, count: int) -> Array:
        coordinates = self._elliptic_coordinates(z, self.focus)
        # The trapezoidal rule gives (1 - share)·f(z), where the share rises from 0 well inside the
        # curve to 1 well outside it.
        share = 1 / (1 + np.exp(count * (self.inner + self.margin - coordinates)))
        beyond = (coordinates.real > self.inner + self.margin / 2) & (np.abs(share) > 1e-20)
        return np.where(beyond, self.term(z) * share, 0)


def fit_contour(
    term: Term, ritz: Array, rho: ResidualFactor, features: Array = _NO_FEATURES
) -> Contour | None:
    """Return a contour for a cycle with these Ritz values, after the cycles that make up `rho`.

    Return None if f allows no rule there. `features` are the points at which a callable has been
    seen not to be smooth.
    """
    f = term.f
    if has_cut_rule(f):
        return _CutContour(term, ritz, rho)
    if any(singularity.kind == "jump" for singularity in f.singularities):
        return None
    # A logarithmic plane is needed for a cut or a pole. For a callable both planes are tried.
    side = float(np.sign((term.t * ritz).real.mean())) or 1.0
    if f.known:
        log_signs = [side if s.kind == "pole" else 1.0 for s in f.singularities] or [0.0]
    else:
        log_signs = [0.0, side] if np.isfinite(term([-1e-100, 0, 1e-100])).all() else [side, 0.0]
    try:
        ellipses = (_EllipticContour(term, ritz, rho, log_sign, features) for log_sign in log_signs)
        return next((ellipse for ellipse in ellipses if ellipse.margin), None)
    except ValueError:  # The callable accepts only real numbers.
        return None


class WeightedNodes:
    """The error function as g(z) ≈ Σ w/(σ - z), where w includes β and the ρ(σ) of all cycles.

    It keeps a `coarse` and a `fine` rule as (nodes, weights), whose numbers of nodes differ by a
    factor √2. Arrays have the nodes on their last axis; in a block method ρ has more axes before
    it. New nodes get their weights from `rho`, to which the caller adds each cycle after its
    update.
    """

    def __init__(
        self, term: Term, beta: float, contour: Contour, rho: ResidualFactor,
        features: Array = _NO_FEATURES,
    ) -> None:  # fmt: skip
        self.term, self.beta, self.rho, self._features = term, beta, rho, features
        self.error = 0.0
        """The error that quadrature and cancellation have added to the updates so far."""
        self.largest_modulus_sum = 0.0
        """The largest sum of the moduli of the quadrature terms, over all updates so far."""
        self._move_to(contour)

    def failure(self) -> ConvergenceError:
        """Return the exception to raise if the quadrature does not converge."""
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
        self.first_modulus_sum = 0.0
        """The sum of the moduli of the terms in the first update on this contour."""
        self.fine = self._rule()
        self.refine()

    def _rule(self) -> tuple[Array, Array]:
        nodes, weights = self.contour.rule(self.count)
        return nodes, self.beta * weights * self.rho(nodes)

    def refine(self) -> None:
        """Make the fine rule the coarse one, and build a new fine rule with √2 times the nodes."""
        self.count = math.ceil(self.count * math.sqrt(2))
        self.coarse: tuple[Array, Array] = self.fine
        self.fine = self._rule()

    def within_reach(self, z: Array) -> Array:
        """Return g(z) by the fine rule alone, which suffices for z among the Ritz values."""
        nodes, weights = self.fine
        parts = [weights @ (1 / (nodes[:, None] - x)) for x in pieces(z, len(nodes))]
        return np.concatenate(parts, axis=-1)

    def __call__(self, z: Array) -> Array:
        """Return g(z) for any z, including the part that the rule misses outside its range."""
        g, missed = self.within_reach(z) + 0j, self.contour.missed(z, self.count)
        beyond = missed != 0
        if beyond.any():
            g[..., beyond] += self.beta * missed[beyond] * self.rho(z[beyond])
        return g
