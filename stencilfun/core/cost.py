"""The one unit in which methods state what they cost, and the table of the machine's constants.

Times are in nanoseconds on two cores, for real double precision. They come from
`python -m benchmarks methods` and `python -m benchmarks stiff`, and only their ratios matter. No
time is measured while the library runs, so a call always takes the same path.
"""

import math
from typing import NamedTuple


class Cost(NamedTuple):
    """The predicted time of a solve in nanoseconds, and its scratch memory in vectors."""

    time: float = math.inf
    vectors: float = 0
    products: float = math.inf


SWEEP_UNIT = 0.5
SHORT_STEP_CALLS = 5e3
EXPANSION_SETUP = 1e6
SMALL_ARNOLDI_SOLVE = 2.5e7

DENSE_PASS, DENSE_PASS_PER_POINT = 1.5, 0.035
MIRRORED_PASS, MIRRORED_PASS_PER_POINT = 2.7, 0.018
AXIS_MATRIX_ENTRY = 15.0
WAVE_EXPONENTIAL, HERMITIAN_EIGENVECTORS, GENERAL_EXPONENTIAL = 0.04, 0.2, 2.5
FUNCTION_VALUE = 12.0
