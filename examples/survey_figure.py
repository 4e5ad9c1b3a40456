"""Three polynomial approximations to A^(-1/2) b, after the first figure of Güttel, Kressner and
Lund, "Limited-memory polynomial methods for large-scale matrix functions" (GAMM-Mitt. 43, 2020).

A has evenly spaced eigenvalues in [1, 10] and two outliers near 16. The fixed polynomials must be
good on all of [1, 16]. Lanczos finds the outliers, and from then on converges as if on [1, 10].

Run: python examples/survey_figure.py [figure.png]
"""

import sys

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure

import stencilfun as sf

EIGENVALUES = np.append(np.linspace(1, 10, 28), [15.9, 16.0])
DEGREES = range(1, 16)
NAMES = ("minimax", "interpolation", "Lanczos")


def approximate(name, degree, eigenvalues, b):
    """Return p(A) b for the diagonal matrix A with these eigenvalues."""
    A, f = scipy.sparse.diags_array(eigenvalues), sf.functions.invsqrt
    if name != "Lanczos":
        method = sf.Chebyshev(degree=degree, interval=(1, 16), coefficients=name)
        return sf.funmv(f, A, b, method=method).value
    try:  # k products give a polynomial of degree k - 1
        return sf.funmv(f, A, b, method=sf.Arnoldi(), rtol=1e-13, max_matvecs=degree + 1).value
    except sf.ConvergenceError as stopped:
        return stopped.result.value


def scalar_error(name, degree, z):
    """Return |f(z) - p(z)|, from extra eigenvalues z at which b is too small to change p."""
    component = 1e-20
    b = np.append(np.ones(len(EIGENVALUES)), np.full(len(z), component))
    value = approximate(name, degree, np.append(EIGENVALUES, z), b)
    return np.abs(value[len(EIGENVALUES) :] / component - z**-0.5)


def main(output_path):
    """Draw the figure, and return each method's errors by degree."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    b, z, errors = np.ones(len(EIGENVALUES)), np.linspace(1, 16, 1500), {}
    for name, marker in zip(NAMES, "so^", strict=True):
        values = [approximate(name, degree, EIGENVALUES, b) for degree in DEGREES]
        errors[name] = np.linalg.norm(values - EIGENVALUES**-0.5, axis=1)
        label = "Chebyshev interpolation" if name == "interpolation" else name
        left.semilogy(DEGREES, errors[name], marker=marker, label=label)
        right.semilogy(z, scalar_error(name, 7, z))
    for eigenvalue in EIGENVALUES:
        right.axvline(eigenvalue, color="0.85", linewidth=0.8, zorder=0)
    left.set(xlabel="degree", ylabel=r"$\|A^{-1/2}b - p(A)b\|$", title="Convergence")
    left.set_xticks(DEGREES[::2])
    left.legend()
    right.set(xlabel="$z$", ylabel=r"$|z^{-1/2} - p(z)|$", ylim=(1e-5, 1))
    right.set_title("Degree 7; grey lines mark the eigenvalues")
    figure.savefig(output_path, dpi=130)
    return errors


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "survey_figure.png")
