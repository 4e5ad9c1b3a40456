"""Exponential integrators, beneath `pde.integrate`, `pde.snapshots` and the `solve_ivp` methods.

They solve u' = Au + g(t, u). The modules share these terms.

species      One field of a system. Each has its own operator, tolerance and error.
state        The values of all species, as an array with one flat row for each.
norm         The 2-norm of one species. A `Measured` is a state together with its norms.
forcing      g(t, u) plus the source terms for non-zero boundary values. Formulas write g for it.
φ-function   φ_0(z) = exp(z), and φ_(k+1)(z) = (φ_k(z) - 1/k!)/z.
source       A vector on which a φ-function acts.
evaluator    The `PhiEvaluator` that applies the φ-functions of a step's linear part.
solver       The method that computes a matrix function, as opposed to the time-stepping scheme.
plan         What a solver prepares for given times and tolerances, and can use again.
coordinates  What a state holds: values at the grid points, or coefficients in A's eigenbasis.
mask         The set of grid points that are unknowns. States are zero outside it.
span         The length of the run's time interval.
clock time   The user's time minus `Clock.origin`, which is usually the start of the run.
stop         A time at which a step must end. g may jump there.
output       A time at which the user wants the solution. It may lie inside a step.
attempt      A step that has been computed, whether it is then accepted or rejected.
node         The fraction c of a step at which a stage approximates u.
defect       g minus the polynomial in time by which a scheme replaces it.
probe        An extra stage that samples the defect, and serves only the error estimate.
rough        A step is rough if no polynomial in time follows g within it, as at a jump.
stiffness    An estimate of ‖∂g/∂u‖.
error ratio  An error divided by what is allowed for it.
share        The fraction of the tolerance that one step may use for errors that accumulate.
"""
