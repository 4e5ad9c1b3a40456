"""The one unit in which methods state what they cost."""

import math
from typing import NamedTuple


class Cost(NamedTuple):
    """The predicted time of a solve in nanoseconds, and its scratch memory in vectors."""

    time: float = math.inf
    vectors: float = 0
