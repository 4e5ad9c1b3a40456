"""The exponential integrators as tables, and the order in which a table's products are formed.

A step of size h from u has the stages

    U_i = u + c_i·h·φ_1(c_i·hA)·F + h·Σ_j a_ij·D_j,  with F = Au + g(t, u),

where D_j = g(t + c_j·h, U_j) - g(t, u), and the last stage is the answer. Rosenbrock schemes first
move the derivative of g into A. Cox and Matthews, J. Comput. Phys. 176 (2002); Krogstad, J. Comput.
Phys. 203 (2005); Hochbruck and Ostermann, SIAM J. Numer. Anal. 43 (2005); Hochbruck, Ostermann and
Schweitzer, SIAM J. Numer. Anal. 47 (2009).
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..core.public import suggestion

Row = dict[tuple[int, float], dict[int, float]]
"""{(k, c): {j: weight}} stands for h·Σ weight·φ_k(c·hA)·D_j."""
Mix = tuple[tuple[int, float], ...]
"""Pairs (j, weight), for Σ weight·D_j."""


class Stage(NamedTuple):
    node: float
    row: Row


@dataclass(frozen=True)
class Tableau:
    """A scheme, and the constants of its error estimate.

    The estimate is of lower order than most schemes. It says how far g is from the polynomial, but
    most of that cancels over a step. What is left grows with the angle θ through which g turns in
    the step, which for g ∝ exp(λt) is |hλ|. The constants come from the Taylor series of that g.
    """

    stages: dict[int, Stage]
    probe_row: Row
    """That of stage `PROBE`, which serves only the error estimate."""
    error_order: int
    """The power of h in the error estimate."""
    angle_factor: float
    angle_power: int
    """The distance at the probe, over the largest D_j, is angle_factor·θ^angle_power."""
    angle_error: float = 0.0
    """The share of the estimate that is left at the end of a step, for θ = 1."""
    distance_error: float = 0.0
    """For a Rosenbrock scheme, the error at the end over h times the distance at the probe."""
    defect: tuple[int, Mix] | None = None
    """(k, mix), if the estimate is hφ_k(hA)·mix. It is otherwise from the distance at the probe."""
    own_error: float = 0.0
    """1 if the estimate is of the scheme's own order, so that all of it is left."""
    probe_weight: float = 1.0
    rosenbrock: bool = False
    solver_share: float = 1.0
    """Less where the answer is so much better than its estimate that the series would spoil it."""


PROBE, AT_THE_END = 0, -1
"""Two more D_j: at the probe, and at the answer."""

# A step also samples g at this node, and takes its distance there from the scheme's polynomial as a
# forcing. The nodes 0, ½ and 1 alone cannot reveal the error of a rule that is exact for parabolas,
# and they can all fall on the zeros of a periodic g. This node is as far from all fractions as any.
_PROBE_NODE = math.sqrt(5) - 2
_ON_A_PARABOLA: Row = {(2, _PROBE_NODE): {2: 2 * _PROBE_NODE**2}}
# etdrk2 takes g for a line through D_2. The truth is off by E = D_end - D_2 at the end, and by d at
# the probe c, whose state errs c² times as much as stage 2. The mean residual is E/3 + d/6c(1-c).
_BEND, _RESIDUAL_MARGIN = 1 / (6 * _PROBE_NODE * (1 - _PROBE_NODE)), 1.5
_OFF_A_LINE = tuple(
    (j, _RESIDUAL_MARGIN * weight)
    for j, weight in ((AT_THE_END, 1 / 3), (PROBE, _BEND), (2, -1 / 3 - _PROBE_NODE * _BEND))
)
_OFF_A_PARABOLA = _PROBE_NODE * (1 / 2 - _PROBE_NODE) * (1 - _PROBE_NODE) / 6

_ETDRK2 = Tableau(
    {2: Stage(1, {}), 3: Stage(1, {(2, 1): {2: 1}})},
    probe_row={},
    error_order=3,
    angle_factor=_PROBE_NODE * (1 - _PROBE_NODE) / 2,
    angle_power=1,
    defect=(1, _OFF_A_LINE),
    own_error=1,
)
_SCHEMES = {
    "euler": replace(_ETDRK2, stages={2: Stage(1, {})}),
    "etdrk2": _ETDRK2,
    "etdrk4": Tableau(
        {
            2: Stage(1 / 2, {}),
            3: Stage(1 / 2, {(2, 1 / 2): {2: 1}}),
            4: Stage(1, {(2, 1): {3: 2}}),
            5: Stage(1, {(2, 1): {2: 2, 3: 2, 4: -1}, (3, 1): {2: -4, 3: -4, 4: 4}}),
        },
        probe_row=_ON_A_PARABOLA,
        error_order=4,
        angle_factor=_OFF_A_PARABOLA,
        angle_power=2,
        angle_error=1 / 8,
    ),
    "hochost4": Tableau(
        {
            2: Stage(1 / 2, {}),
            3: Stage(1 / 2, {(2, 1 / 2): {2: 1}}),
            4: Stage(1, {(2, 1): {2: 1, 3: 1}}),
            5: Stage(
                1 / 2,
                {
                    (2, 1 / 2): {2: 1 / 2, 3: 1 / 2, 4: -1 / 4},
                    (3, 1 / 2): {2: -1 / 2, 3: -1 / 2, 4: 1 / 2},
                    (2, 1): {2: 1 / 4, 3: 1 / 4, 4: -1 / 4},
                    (3, 1): {2: -1, 3: -1, 4: 1},
                },
            ),
            6: Stage(1, {(2, 1): {4: -1, 5: 4}, (3, 1): {4: 4, 5: -8}}),
        },
        probe_row=_ON_A_PARABOLA,
        error_order=4,
        angle_factor=3 * _OFF_A_PARABOLA,
        angle_power=2,
        angle_error=1 / 8,
        probe_weight=3,  # the distance understates the error on oscillating reactions
    ),
    "exprb32": Tableau(
        {2: Stage(1, {}), 3: Stage(1, {(3, 1): {2: 2}})},
        probe_row={},
        error_order=3,
        angle_factor=_PROBE_NODE**2 * (1 - _PROBE_NODE) / 3,
        angle_power=1,
        distance_error=2,
        defect=(3, ((2, 2),)),
        rosenbrock=True,
        solver_share=1 / 2,
    ),
    "exprb43": Tableau(
        {
            2: Stage(1 / 2, {}),
            3: Stage(1, {(1, 1): {2: 1}}),
            4: Stage(1, {(3, 1): {2: 16, 3: -2}, (4, 1): {2: -48, 3: 12}}),
        },
        probe_row={},
        error_order=4,
        angle_factor=3 * _PROBE_NODE * _OFF_A_PARABOLA / 2,
        angle_power=2,
        distance_error=1,
        probe_weight=3,  # on |u|²u the cubic term vanishes, and the error is three distances
        defect=(4, ((2, -48), (3, 12))),
        rosenbrock=True,
    ),
}


class PhiSum(NamedTuple):
    """One recurrence: for each target (node, c, weights), h·Σ_m weights[m]·φ_k(c·hA)·mixes[m]."""

    orders: tuple[int, ...]
    mixes: tuple[Mix, ...]
    targets: list[tuple[float, float, tuple[float, ...]]]

    @property
    def nodes(self) -> list[float]:
        return [node for node, _, _ in self.targets]

    def rows(self, h: float) -> tuple[tuple[float, tuple[float, ...]], ...]:
        return tuple((c * h, tuple([h * w for w in weights])) for _, c, weights in self.targets)


class Move(NamedTuple):
    """A stage is the latest one with its node, plus what these and earlier products give it."""

    stage: int
    node: float
    products: list[PhiSum]
    ends_its_node: bool


class StageOrder:
    """A scheme arranged for few and short recurrences.

    A stage adds to the latest one with its node, because small vectors need a low degree. A
    stage that is the first at its node shares the recurrences of others that need the same vectors.
    """

    def __init__(self, method: str, adaptive: bool, probes: bool = True) -> None:
        if not isinstance(method, str) or method.lower() not in _SCHEMES:
            raise ValueError(
                f"method must be one of {', '.join(map(repr, _SCHEMES))}, not {method!r}."
                " A method for the matrix functions, such as Chebyshev(), goes in `solver`"
                f"{suggestion(method, _SCHEMES)}"
            )
        # Euler's error estimate is the correction of etdrk2. Without it, the error of a run would
        # be the square root of its tolerance.
        name = "etdrk2" if adaptive and method.lower() == "euler" else method.lower()
        self.tableau = tableau = _SCHEMES[name]
        stages, self.is_adaptive = list(tableau.stages.items()), adaptive
        self.answer, self.last_inner_stage = stages[-1][1].row, _last_at_the_end(stages[:-1])
        distance = _distance_at_probe(self.answer, tableau.probe_weight)
        self.name, probes = name, probes and adaptive
        if probes:
            stages.insert(-1, (PROBE, Stage(_PROBE_NODE, tableau.probe_row)))
        self.moves = _moves(stages)
        self.nodes = tuple(sorted({move.node for move in self.moves}))
        self.defect = tableau.defect or (1, distance)
        self.distance = distance if probes and tableau.defect else None
        """The defect at the probe, where that is a second check."""
        k, mix = self.defect
        self.estimate_is_correction = self.answer == {(k, 1): dict(mix)}


def _last_at_the_end(stages: list[tuple[int, Stage]]) -> int:
    return max((number for number, stage in stages if stage.node == 1), default=0)


def _distance_at_probe(answer: Row, weight: float) -> Mix:
    """Return the mix that gives `weight` times g less its polynomial, at the probe.

    The weight of φ_k in the answer is the (k - 1)-th derivative of that polynomial.
    """
    distance = {PROBE: weight}
    for (k, _), weights in answer.items():
        for j, coefficient in weights.items():
            share = coefficient * _PROBE_NODE ** (k - 1) / math.factorial(k - 1)
            distance[j] = distance.get(j, 0) - weight * share
    return tuple(distance.items())


def _moves(stages: list[tuple[int, Stage]]) -> list[Move]:
    moves, latest, shared = [], dict[float, Row](), dict[object, PhiSum]()
    last = {node: number for number, (node, _) in stages}
    for number, (node, row) in stages:
        own = []
        for product in _products(node, _difference(row, latest.get(node, {}))):
            first = shared.setdefault((product.orders, product.mixes), product)
            if first is product or node in latest:
                own.append(product)
            else:
                first.targets.extend(product.targets)
        latest[node] = row
        moves.append(Move(number, node, own, last[node] == number))
    return moves


def _difference(row: Row, other: Row) -> Row:
    difference = {key: dict(weights) for key, weights in row.items()}
    for key, weights in other.items():
        own = difference.setdefault(key, {})
        own.update({j: own.get(j, 0) - weight for j, weight in weights.items()})
    return difference


def _products(node: float, row: Row) -> list[PhiSum]:
    """One for each c in the row. Mixes lead with weight 1, so that equal ones are recognised."""
    products = []
    for c in sorted({c for _, c in row}):
        orders = tuple(sorted(k for k, own in row if own == c))
        pairs = [sorted((j, w) for j, w in row[k, c].items() if w) for k in orders]
        mixes = tuple(tuple((j, w / mix[0][1]) for j, w in mix) for mix in pairs)
        products.append(PhiSum(orders, mixes, [(node, c, tuple(mix[0][1] for mix in pairs))]))
    return products
