"""`EXACT` maps each named function to its counterpart in mpmath."""

import mpmath as mp

from stencilfun import functions as fn


def phi_exact(k):
    return lambda z: mp.hyp1f1(1, k + 1, z) / mp.factorial(k)


EXACT = {
    fn.exp: mp.exp,
    **{fn.phi(k): phi_exact(k) for k in (1, 2, 3, 7, 30)},
    **{fn.power(a): lambda z, a=a: z ** mp.mpf(a) for a in (0.5, -0.5, -1, -0.3, 2.7, 3, -2)},
    fn.log: mp.log,
    fn.log1p_over_z: lambda z: mp.log1p(z) / z,
    fn.cos: mp.cos,
    fn.sin: mp.sin,
    fn.cosh: mp.cosh,
    fn.sinh: mp.sinh,
    fn.sinc: mp.sinc,
    fn.cos_sqrt: lambda z: mp.cos(mp.sqrt(z)),
    fn.sinc_sqrt: lambda z: mp.sinc(mp.sqrt(z)),
    fn.exp_power(0.4): lambda z: mp.exp(-(z ** mp.mpf(0.4))),
}
