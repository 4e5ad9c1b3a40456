"""The sizes below which a computed sum or eigenvalue counts as zero.

Each is a multiple of eps, the machine epsilon of the data, times the scale that it names.
"""

ZERO_ROW_SUM = 16
"""A matrix row sums to zero if |sum| ≤ this·eps·|diagonal entry|.

The diagonal entry of an assembled Laplacian is a rounded sum of the row's other entries.
"""

ZERO_LUMPED_MASS = 16
"""A row of a mass matrix has no positive sum if sum ≤ this·eps·|diagonal entry|.

Quadratic elements have row sums that are zero but for rounding, and lumping would divide by them.
"""

ZERO_DISC_END = 8
"""The end of a Gershgorin disc lies at zero if |end| ≤ this·eps·|centre|.

For a stiffness matrix the centre and the radius cancel, and their rounding error must not make a
semidefinite operator look indefinite. Here eps is that of double precision, whatever the matrix
has, because the vector b may be more precise than the matrix.
"""

ZERO_TENSOR_EIGENVALUE = 8
"""An eigenvalue, pivot or asymmetry of a diffusion tensor K is zero up to this·eps·trace(K).

A singular tensor that is built by a rotation, as QDQᵀ, has errors of this size in each entry. A
pivot is compared with its diagonal entry of K in place of the trace.
"""

ZERO_ROBIN_LOSS = 1
"""A Robin face's ghost factor ρ may have been rounded to 1 if 1 - ρ < this·eps.

A product with the constant vector then gives zero, although the face does absorb. So the rows
beside such a face are marked as having a sink term without being tested.
"""

ZERO_MEAN_ROW_SUM = 1
"""A test product shows the constants to be a null vector only if |mean row sum| ≤ this·eps·‖A‖.

The rounding errors of single rows mostly cancel in their mean.
"""

ZERO_MEAN_ROW_SUM_AT_BRANCH_POINT = 1 / 2
"""This replaces the former if f is singular at 0, and would magnify a shift in A's last digit."""

ZERO_COLUMN_SUM = 4
"""The columns are taken to sum to zero if |1ᵀAx| ≤ this·eps·‖A‖·‖x‖ for a random x."""

EIGENVALUE_NOISE = 16
"""Rounding may move a computed eigenvalue by this·eps·‖A‖, and so one that small may be zero.

The same holds for each entry of A times the constant vector.
"""

ZERO_EIGENVALUE = 4 * EIGENVALUE_NOISE
"""Only an eigenvalue, or a bound on one, beyond this·eps·‖A‖ is certainly not zero."""

RESOLUTION = 4
"""Within this·eps·‖A‖ of a point, A's last digit decides on which side an eigenvalue lies."""

ROUNDED_SHARE = 8
"""Rounding alone leaves up to this·eps·‖b‖ on an eigenvector that b lacks, as a method sees it."""

ZERO_SHARE = 64
"""A part of b that should not be there, as in the null space, is zero up to this·eps·‖b‖."""
