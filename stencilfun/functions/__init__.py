"""The named functions f of f(A)b.

Any vectorised callable may serve as f too, but a named function also tells the methods where it is
singular and whether it has an integral form.
"""

from .base import Function
from .base import Singularity as Singularity
from .branched import exp_power, inverse, invsqrt, log, log1p_over_z, power, sqrt
from .entire import cos, cos_sqrt, cosh, exp, phi, sin, sinc, sinc_sqrt, sinh
from .integral import Integral as Integral
from .markov import stieltjes
from .mittag import mittag_leffler
from .steps import indicator, sign
from .wrapped import as_function as as_function

__all__ = [
    "Function",
    "cos",
    "cos_sqrt",
    "cosh",
    "exp",
    "exp_power",
    "indicator",
    "inverse",
    "invsqrt",
    "log",
    "log1p_over_z",
    "mittag_leffler",
    "phi",
    "power",
    "sign",
    "sin",
    "sinc",
    "sinc_sqrt",
    "sinh",
    "sqrt",
    "stieltjes",
]
