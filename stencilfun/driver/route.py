"""Decides which transforms lie between a problem and its method, and in which order.

A *transform* replaces f(A)b by an easier problem, and maps the answer back. From the outside in:

1. Where the inner product's weights are very uneven, the error is measured in the plain 2-norm.
2. Rows with huge diagonal entries (*penalties*) are separated. Steps 3 and 4 then apply to the
   Schur complement on the other rows, which is called the *slow block*.
3. A known null space is *deflated*: b's part in it is treated apart from the rest. This step needs
   the same null vectors for A and its adjoint.
4. Otherwise a badly scaled matrix is *balanced* by a diagonal similarity. And if the constants are
   a null vector on one side only, as for a Markov chain, the one on the other side (the *stationary
   state*) may be computed and deflated. Both have the untransformed solve as their fallback.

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
    """Builds the solver for a problem, with the transforms that apply to it.

    `project` is the user's request to drop b's part in A's null space if f is infinite at 0.
    """

    def __init__(self, method: Method, problem: Problem, project: bool) -> None:
        self.method, self.project = method, project
        # This is None unless step 1 applies, and then has a memory budget that leaves room for it.
        measurable = with_room_to_measure(problem)
        self.problem, self.measures_error = measurable or problem, measurable is not None

    @cached_property
    def null_vectors(self) -> NullVectors | None:
        """A's null vectors; None if none are known, or if they are not to be treated apart."""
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
        """The problem that is left after step 3, or the whole problem if nothing is deflated."""
        return self.deflation.inner if self.deflation else self.problem

    def solver(self) -> Solver:
        """Prepare the method, within all the transforms that apply."""
        penalties = find_penalties(self.method, self.problem)
        solver = (
            self._with_separation(penalties)
            if penalties
            else self._without_separation(self.problem)
        )
        if not self.measures_error or solver.prefers_blocks:
            return solver
        separates_first = penalties is not None and penalties.go_first
        # Given the deflated problem, the measurement keeps its random vectors out of the null
        # space. If the separation goes first, the null space of the whole of A is not looked for
        # here.
        return InPlainNorm(solver, self.problem if separates_first else self.deflated_problem)

    def _with_separation(self, penalties: Penalties) -> Solver:
        """Return a solver that tries A both with and without step 2, in the order of `go_first`."""

        def prepare_slow_block(slow: Problem) -> Solver:
            return Route(self.method, slow, self.project)._without_separation(slow)

        def prepare_separated(problem: Problem) -> Solver:
            if (blocks := penalties.blocks()) is None:
                raise Unsuitable("A has no penalties to separate")
            return TransformedSolver(PenaltySeparation(problem, blocks), prepare_slow_block)

        preparers = [prepare_separated, self._without_separation]
        if not penalties.go_first:
            preparers.reverse()
        # The first solver is prepared outside the chain, so that an `Unsuitable` from it reaches
        # the user. The chain would go on to the second.
        first_solver = preparers[0](self.problem)
        choices = [
            Choice(self.method, prepare=preparer)
            for preparer in (lambda _: first_solver, preparers[1])
        ]
        return FallbackChain(self.problem, partial(iter, choices))

    def _without_separation(self, problem: Problem) -> Solver:
        """Return the solver for steps 3 and 4, which leave any penalties in A."""
        method = self.method
        if self.deflation:
            require_feasible(problem)
            return TransformedSolver(self.deflation, partial(prepare, method))
        choices = [Choice(method)]
        if method.balances and (scales := balancing_scales(problem)) is not None:

            def prepare_balanced(outer: Problem) -> Solver:
                return TransformedSolver(Balancing(outer, scales), partial(prepare, method))

            choices.insert(0, Choice(method, prepare=prepare_balanced))
        else:
            require_feasible(problem)  # `Balancing` makes this check itself, on its smaller norm.
        if null_vectors := self.null_vectors:
            solver = solver_with_stationary_state(choices, problem, null_vectors, self.project)
            if solver is not None:
                return solver
        if choices[1:]:  # The balanced solve has the plain one as its fallback.
            return FallbackChain(problem, partial(iter, choices))
        return prepare(method, problem)

    @property
    def takes_row_sums_for_zero(self) -> bool:
        """Whether A is treated as singular, with an f that may be singular at 0.

        A's row or column sums then count as zero although they may be so only to rounding. Sums
        that look like a deliberate small shift of A are excepted.
        """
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
