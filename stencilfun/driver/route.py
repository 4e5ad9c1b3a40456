"""Which transforms lie between a problem and its method, and in which order.

From the outside in:

1. Where the inner product's weights are very uneven, the error is measured in the plain norm.
2. Rows with huge diagonal entries are separated. Steps 3 and 4 then apply to the other rows.
3. A known null space is deflated.
4. Otherwise a badly scaled matrix is balanced, and a Markov chain may have its stationary state
   deflated. Each has the plain solve as its fallback.

Most problems need none of these, and get the method's own solver.
"""

from functools import cached_property, partial

from ..control.outputs import prepare
from ..control.transform import TransformedSolver
from ..method import Method, Problem, Solver, Unsuitable
from .fallback import Choice, FallbackChain
from .null_finder import NullVectors, find_null_space, is_infinite_at_zero, may_be_singular_at_zero
from .plain_norm import InPlainNorm, with_room_to_measure
from .problem import require_feasible
from .transforms.balancing import Balancing, balancing_scales
from .transforms.deflation import Deflation
from .transforms.penalties import Penalties, PenaltySeparation, find_penalties
from .transforms.stationary import solver_with_stationary_state


class Route:
    """Builds the solver for a problem. `project` is the user's option of that name."""

    def __init__(self, method: Method, problem: Problem, project: bool) -> None:
        self.method, self.project = method, project
        measurable = with_room_to_measure(problem)
        self.problem, self.is_measured = measurable or problem, measurable is not None

    @cached_property
    def null_vectors(self) -> NullVectors | None:
        return (
            find_null_space(self.problem, self.project) if self.method.splits_null_space else None
        )

    @cached_property
    def deflation(self) -> Deflation | None:
        """The deflation of a null space that is the same on both sides, if A has one."""
        null = self.null_vectors
        if null is None or not (null.is_left and null.is_right):
            return None
        return Deflation(self.problem, null.space, null.sigma, self.project)

    @property
    def deflated_problem(self) -> Problem:
        return self.deflation.inner if self.deflation else self.problem

    def solver(self) -> Solver:
        """Prepare the method, within all the transforms that apply."""
        penalties = find_penalties(self.method, self.problem)
        solver = self._around_penalties(penalties) if penalties else self._for_whole(self.problem)
        if not self.is_measured or solver.block_vectors:
            return solver
        goes_by_blocks = penalties is not None and penalties.go_first
        return InPlainNorm(solver, self.problem if goes_by_blocks else self.deflated_problem)

    def _around_penalties(self, penalties: Penalties) -> Solver:
        """Return a solver that tries both the separated blocks and the whole of A."""

        def prepare_slow_block(slow: Problem) -> Solver:
            return Route(self.method, slow, self.project)._for_whole(slow)

        def prepare_separated(problem: Problem) -> Solver:
            if (blocks := penalties.blocks()) is None:
                raise Unsuitable("A has no penalties to separate")
            return TransformedSolver(PenaltySeparation(problem, blocks), prepare_slow_block)

        ways = [prepare_separated, self._for_whole][:: 1 if penalties.go_first else -1]
        # If the first way refuses the method, that is final, and so it is prepared outside the
        # chain.
        first = ways[0](self.problem)
        choices = [Choice(self.method, prepare=way) for way in (lambda _: first, ways[1])]
        return FallbackChain(self.problem, partial(iter, choices))

    def _for_whole(self, problem: Problem) -> Solver:
        """Return the solver for steps 3 and 4."""
        method = self.method
        if self.deflation:
            require_feasible(problem)
            return TransformedSolver(self.deflation, partial(prepare, method))
        ways = [Choice(method)]
        if method.balances and (scales := balancing_scales(problem)) is not None:

            def prepare_balanced(outer: Problem) -> Solver:
                return TransformedSolver(Balancing(outer, scales), partial(prepare, method))

            ways.insert(0, Choice(method, prepare=prepare_balanced))
        else:
            require_feasible(problem)
        if constants := self.null_vectors:
            solver = solver_with_stationary_state(ways, problem, constants, self.project)
            if solver is not None:
                return solver
        return FallbackChain(problem, partial(iter, ways)) if ways[1:] else prepare(method, problem)

    @property
    def takes_rounded_sums_for_zero(self) -> bool:
        """Whether row or column sums were taken for zero, for an f that is sensitive to that."""
        null = self.null_vectors
        return (
            null is not None and not null.space.is_shifted and may_be_singular_at_zero(self.problem)
        )

    def advice_on_singularity(self) -> str:
        """Return a sentence for a `Singular` error, if the user's project=True was of no help."""
        if not self.project or self.deflation or not is_infinite_at_zero(self.problem):
            return ""
        return (
            ". If A is singular, project=True could not help: it removes only a null space that"
            " follows from A's structure, as when its rows or columns sum to zero"
        )
