"""Several test files share these small matrices and operators."""

import numpy as np
import scipy.sparse

from stencilfun.operators import Grid, Laplacian


def tridiagonal(n, below, on, above):
    return scipy.sparse.diags_array(
        [float(below), float(on), float(above)], offsets=[-1, 0, 1], shape=(n, n), format="csr"
    )


def dirichlet(n):
    return tridiagonal(n, 1, -2, 1)


def neumann(n):
    return dirichlet(n) + scipy.sparse.diags_array(np.r_[1.0, np.zeros(n - 2), 1.0])


def periodic(n):
    corner = scipy.sparse.eye_array(n, k=n - 1)
    return scipy.sparse.csr_array(dirichlet(n) + corner + corner.T)


def line(n, bc="dirichlet"):
    return Laplacian(Grid(n, bc=bc))


NEUMANN = Laplacian(Grid((20, 25), spacing=1 / 41, bc="neumann")).tosparse()
SPIKE = np.eye(1, 500, 77)[0]


def path_laplacian(n, weights=1.0):
    """Return the Laplacian of a path, with the sign that makes it negative semidefinite."""
    W = scipy.sparse.diags_array([weights * np.ones(n - 1)] * 2, offsets=[-1, 1])
    return (W - scipy.sparse.diags_array(W.sum(axis=1))).tolil()


PLATE = Grid((6, 5), bc="neumann")


INSULATED, RAMP = Laplacian(PLATE), np.arange(30.0).reshape(6, 5)
