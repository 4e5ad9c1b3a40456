"""The exponential integrators as tables, and the order in which a step evaluates their terms.

A step of size h from u has the stages

    U_i = u + c_i·h·φ_1(c_i·hA)·F + h·Σ_j a_ij·D_j,  with F = Au + g(t, u),

where D_j = g(t + c_j·h, U_j) - g(t, u), and each a_ij is a sum of φ-functions of A. The c_i are the
nodes, and the final stage is the new u. Rosenbrock schemes first move the derivative of g into A.

In effect a scheme replaces g by a polynomial in time. The *defect* is g minus that polynomial. An
adaptive step samples it at one more stage, the *probe*. A *recurrence* is the sequence of products
with A that evaluates φ-functions on one vector, at any number of times.

Cox and Matthews, J. Comput. Phys. 176 (2002); Krogstad, J. Comput. Phys. 203 (2005); Hochbruck and
Ostermann, SIAM J. Numer. Anal. 43 (2005); Hochbruck, Ostermann and Schweitzer, SIAM J. Numer. Anal.
47 (2009).
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..core.public import suggestion

TableauRow = dict[tuple[int, float], dict[int, float]]
"""A stage's coefficients: {(k, c): {j: weight}} stands for h·Σ weight·φ_k(c·hA)·D_j."""
Combination = tuple[tuple[int, float], ...]
"""A linear combination Σ weight·D_j, as the pairs (j, weight)."""


class Stage(NamedTuple):
    """The node c_i and the coefficients a_ij of one stage."""

    node: float
    row: TableauRow


@dataclass(frozen=True)
class Tableau:
    """A scheme, and the constants of its error estimate.

    The estimate is of lower order than most schemes. It says how far g is from the polynomial, but
    most of that cancels over a step. The fraction that remains *accumulates* from step to step. It
    grows with θ, which is |hλ| if g behaves like exp(λt), for a real or a complex λ. The constants
    that involve θ come from the Taylor series of such a g.
    """

    stages: dict[int, Stage]
    """The stages by their numbers. Stage 1 is u itself, and is left out."""
    probe_row: TableauRow
    """The coefficients of the stage `PROBE`, which serves only the error estimate."""
    error_order: int
    """The power of h in the error estimate."""
    theta_factor: float
    theta_power: int
    """The defect at the probe, divided by the largest D_j, is theta_factor·θ^theta_power."""
    accumulating_at_zero: float = 0.0
    """This fraction of the estimate accumulates even as θ → 0. It is 1 if the estimate has the
    order of the scheme."""
    accumulating_per_theta: float = 0.0
    """The fraction that accumulates grows by this number times θ."""
    error_per_probe_defect: float = 0.0
    """For a Rosenbrock scheme, the error at the end is this times h times the probe's defect."""
    defect: tuple[int, Combination] | None = None
    """The pair (k, d) if the estimate is hφ_k(hA)·d. With None, k is 1 and d the probe's defect."""
    probe_weight: float = 1.0
    """A safety factor on the defect at the probe."""
    rosenbrock: bool = False
    solver_tolerance_factor: float = 1.0
    """A factor on the tolerance of the matrix functions. It is below 1 if the scheme's error is so
    far below its estimate that the errors of the matrix functions would dominate."""


PROBE = 0
"""This is the stage number j of the probe, and of its difference D_j."""
AT_THE_END = -1
"""This number j stands for one more difference, D_end = g(t + h, new u) - g(t, u)."""
END_NODE = 1
"""The node c = 1 is the end of the step."""

# The nodes 0, ½ and 1 alone cannot reveal the error of a rule that is exact for parabolas, and they
# can all fall on the zeros of a periodic g. The probe's node is badly approximated by fractions.
_PROBE_NODE = math.sqrt(5) - 2
# The probe of etdrk4 and hochost4 replaces g by the line through stage 2, whose node is ½.
_PROBE_ROW_FROM_MIDPOINT: TableauRow = {(2, _PROBE_NODE): {2: 2 * _PROBE_NODE**2}}
# etdrk2 replaces g by the line through stage 2. Its defect is E = D_end - D_2 at the end, and d at
# the probe's node c, whose state errs c² times as much as stage 2. The mean of the defect over the
# step is then E/3 + d/(6c(1 - c)).
_CURVATURE_WEIGHT = 1 / (6 * _PROBE_NODE * (1 - _PROBE_NODE))
_LINE_SAFETY_FACTOR = 1.5  # That mean is only the leading term of the error.
_MEAN_DEFECT_OF_LINE = tuple(
    (j, _LINE_SAFETY_FACTOR * weight)
    for j, weight in (
        (AT_THE_END, 1 / 3),
        (PROBE, _CURVATURE_WEIGHT),
        (2, -1 / 3 - _PROBE_NODE * _CURVATURE_WEIGHT),
    )
)
# The parabola through g at 0, ½ and 1 misses g at the probe by this multiple of h³·d³g/dt³.
_PARABOLA_ERROR_CONSTANT = _PROBE_NODE * (1 / 2 - _PROBE_NODE) * (1 - _PROBE_NODE) / 6

_ETDRK2 = Tableau(
    {2: Stage(1, {}), 3: Stage(1, {(2, 1): {2: 1}})},
    probe_row={},
    error_order=3,
    theta_factor=_PROBE_NODE * (1 - _PROBE_NODE) / 2,
    theta_power=1,
    defect=(1, _MEAN_DEFECT_OF_LINE),
    accumulating_at_zero=1,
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
        probe_row=_PROBE_ROW_FROM_MIDPOINT,
        error_order=4,
        theta_factor=_PARABOLA_ERROR_CONSTANT,
        theta_power=2,
        accumulating_per_theta=1 / 8,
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
        probe_row=_PROBE_ROW_FROM_MIDPOINT,
        error_order=4,
        theta_factor=3 * _PARABOLA_ERROR_CONSTANT,
        theta_power=2,
        accumulating_per_theta=1 / 8,
        probe_weight=3,  # The defect understates the error on oscillating reactions.
    ),
    "exprb32": Tableau(
        {2: Stage(1, {}), 3: Stage(1, {(3, 1): {2: 2}})},
        probe_row={},
        error_order=3,
        theta_factor=_PROBE_NODE**2 * (1 - _PROBE_NODE) / 3,
        theta_power=1,
        error_per_probe_defect=2,
        defect=(3, ((2, 2),)),
        rosenbrock=True,
        solver_tolerance_factor=1 / 2,
    ),
    "exprb43": Tableau(
        {
            2: Stage(1 / 2, {}),
            3: Stage(1, {(1, 1): {2: 1}}),
            4: Stage(1, {(3, 1): {2: 16, 3: -2}, (4, 1): {2: -48, 3: 12}}),
        },
        probe_row={},
        error_order=4,
        theta_factor=3 * _PROBE_NODE * _PARABOLA_ERROR_CONSTANT / 2,
        theta_power=2,
        error_per_probe_defect=1,
        probe_weight=3,  # On |u|²u the cubic term vanishes; the error is 3 times the defect.
        defect=(4, ((2, -48), (3, 12))),
        rosenbrock=True,
    ),
}


class PhiSum(NamedTuple):
    """Sums of φ-functions that act on the same vectors, and so can share their recurrences.

    Each target (node, c, weights) adds h·Σ_m weights[m]·φ_(orders[m])(c·hA)·combinations[m] to the
    state at its node.
    """

    orders: tuple[int, ...]
    combinations: tuple[Combination, ...]
    targets: list[tuple[float, float, tuple[float, ...]]]

    @property
    def nodes(self) -> list[float]:
        """The nodes whose states receive the sum."""
        return [node for node, _, _ in self.targets]

    def rows(self, h: float) -> tuple[tuple[float, tuple[float, ...]], ...]:
        """Return the time c·h and the weights times h for each target, as a `PhiJob` takes them."""
        return tuple((c * h, tuple([h * w for w in weights])) for _, c, weights in self.targets)


class ScheduledStage(NamedTuple):
    """A stage as a step forms it: the state at its node, once these `phi_sums` have been added."""

    number: int
    node: float
    phi_sums: list[PhiSum]
    is_last_at_node: bool
    """Whether no later stage has this node, so that its state can then be freed."""


class StageSchedule:
    """The stages of a scheme, arranged so that they take few and short recurrences.

    A step keeps one state for each node. A stage adds to it only the difference from the previous
    stage at that node, because a small vector needs a polynomial of low degree. The first stage at
    a node shares the recurrences of an earlier stage that acts on the same vectors.

    An adaptive step has the probe as an extra stage, unless `with_probe` is False.
    """

    def __init__(self, method: str, adaptive: bool, with_probe: bool = True) -> None:
        if not isinstance(method, str) or method.lower() not in _SCHEMES:
            raise ValueError(
                f"method must be one of {', '.join(map(repr, _SCHEMES))}, not {method!r}."
                " A method for the matrix functions, such as Chebyshev(), goes in `solver`"
                f"{suggestion(method, _SCHEMES)}"
            )
        # Euler's error estimate is the correction that turns it into etdrk2. If that correction
        # were not added, the error of a run would be the square root of its tolerance.
        self.name = "etdrk2" if adaptive and method.lower() == "euler" else method.lower()
        self.tableau = tableau = _SCHEMES[self.name]
        self.is_adaptive = adaptive
        stages = list(tableau.stages.items())
        self.final_row = stages[-1][1].row
        """The coefficients of the final stage."""
        self.last_inner_stage_at_end = max(
            (j for j, stage in stages[:-1] if stage.node == END_NODE), default=0
        )
        """The number of the last stage with the node 1, apart from the final stage."""
        has_probe = with_probe and adaptive
        if has_probe:
            stages.insert(-1, (PROBE, Stage(_PROBE_NODE, tableau.probe_row)))
        self.in_order = _scheduled(stages)
        """The stages in the order in which a step forms them, ending with the final stage."""
        assert not (adaptive and any(map(_repeats_leading_difference, self.in_order[-1].phi_sums)))
        self.nodes = tuple(sorted({stage.node for stage in self.in_order}))
        at_probe = _defect_at_probe(self.final_row, tableau.probe_weight)
        self.defect = tableau.defect or (1, at_probe)
        """The pair (k, d) for which the error estimate is hφ_k(hA)·d."""
        self.probe_defect = at_probe if has_probe and tableau.defect else None
        """The defect at the probe, if that is a second check beside `defect`."""
        k, combination = self.defect
        self.estimate_is_correction = self.final_row == {(k, 1): dict(combination)}
        """Whether the estimate equals the final stage's φ-sum, and so costs nothing more."""


def _repeats_leading_difference(phi_sum: PhiSum) -> bool:
    """Return whether the D_j that leads the first combination is, alone, another combination.

    The final stage of an adaptive step overwrites that D_j with the first combination, and does not
    copy a lone D_j. So a tableau for which this holds would give wrong results.
    """
    first, *others = phi_sum.combinations
    return first[:1] in others


def _defect_at_probe(final_row: TableauRow, weight: float) -> Combination:
    """Return the combination that gives `weight` times the defect at the probe.

    The vector on which φ_k acts in the final stage is h^(k-1) times the (k - 1)-th derivative of
    the scheme's polynomial at the start of the step. So the polynomial is a Taylor sum of those.
    """
    defect = {PROBE: weight}
    for (k, _), weights in final_row.items():
        for j, coefficient in weights.items():
            taylor_term = coefficient * _PROBE_NODE ** (k - 1) / math.factorial(k - 1)
            defect[j] = defect.get(j, 0) - weight * taylor_term
    return tuple(defect.items())


def _scheduled(stages: list[tuple[int, Stage]]) -> list[ScheduledStage]:
    """Return the stages with the φ-sums that each must add, by the rules of `StageSchedule`."""
    schedule = []
    latest_row: dict[float, TableauRow] = {}
    first_with_vectors: dict[object, PhiSum] = {}
    last_at_node = {node: number for number, (node, _) in stages}
    for number, (node, row) in stages:
        phi_sums = []
        for phi_sum in _phi_sums(node, _row_difference(row, latest_row.get(node, {}))):
            first = first_with_vectors.setdefault((phi_sum.orders, phi_sum.combinations), phi_sum)
            # The sum can join an earlier one on the same vectors, unless its node has an earlier
            # stage. That stage might be formed after the joint sum, and would then include it.
            if first is phi_sum or node in latest_row:
                phi_sums.append(phi_sum)
            else:
                first.targets.extend(phi_sum.targets)
        latest_row[node] = row
        schedule.append(ScheduledStage(number, node, phi_sums, last_at_node[node] == number))
    return schedule


def _row_difference(row: TableauRow, other: TableauRow) -> TableauRow:
    """Return the coefficients of `row` minus those of `other`."""
    difference = {key: dict(weights) for key, weights in row.items()}
    for key, weights in other.items():
        entry = difference.setdefault(key, {})
        entry.update({j: entry.get(j, 0) - weight for j, weight in weights.items()})
    return difference


def _phi_sums(node: float, row: TableauRow) -> list[PhiSum]:
    """Return a row as one φ-sum for each c in it.

    Each combination is scaled so that its first weight is 1. Proportional ones are then equal.
    """
    phi_sums = []
    for c in sorted({c for _, c in row}):
        orders = tuple(sorted(k for k, fraction in row if fraction == c))
        unscaled = [sorted((j, w) for j, w in row[k, c].items() if w) for k in orders]
        leading = tuple(pairs[0][1] for pairs in unscaled)
        combinations = tuple(tuple((j, w / pairs[0][1]) for j, w in pairs) for pairs in unscaled)
        phi_sums.append(PhiSum(orders, combinations, [(node, c, leading)]))
    return phi_sums
