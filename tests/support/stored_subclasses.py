"""Objects that are pickled with their whole state, because a user has derived their classes.

Such a pickle names our private classes and attributes, and also whatever has been cached in use.
Run on a checkout of the release that defines format N, this file writes that format's fixture:
`python tests/support/stored_subclasses.py tests/data/subclasses-N.pickle.gz`. The checkouts were
8ac3282 for format 1, and 4c21dec for format 2.
"""

import gzip
import io
import pickle
import sys
from dataclasses import dataclass

import numpy as np
import scipy.sparse

import stencilfun as sf
from stencilfun import operators as op
from stencilfun.core.operator import Facts, Operator
from stencilfun.core.region import Region
from stencilfun.operators import terms
from stencilfun.operators.base import GridOperator

IS_FORMAT_1 = not hasattr(op, "TensorDiffusion")
"""That release also lacks uneven cells, capacities, and products of stencils."""


class Derivative(GridOperator):
    """The example of docs/architecture.md."""

    def __init__(self, grid, axis):
        up, down = (terms.unit(grid.ndim, axis, step) for step in (1, -1))
        kind = terms.Term if IS_FORMAT_1 else terms.StencilTerm
        term = kind(0.5 / grid.spacing[axis], up, down)
        super().__init__(grid, [term], np.dtype(float), adaptable=True)


class Reversal(Operator):
    def __init__(self, size):
        super().__init__((size,), float, Facts(Region.real(-1, 1)))

    def apply(self, x):
        return x[::-1].copy()


@dataclass(frozen=True)
class UserMethod(sf.Restarted):
    label: str = "run 7"


def subclass(name):
    """Return a user's subclass of a public class, which pickle can find as User<name>."""
    return globals().setdefault(f"User{name}", type(f"User{name}", (getattr(op, name),), {}))


User = type("User", (), {name: subclass(name) for name in op.__all__})


def field(*shape):
    return 1.5 + np.sin(np.arange(np.prod(shape)) ** 2.0).reshape(shape)


def backward_difference(x, i, d):
    return d[i] * (x[i - 1] - x[i])


def operators():
    k = field(5, 4)
    box = op.Grid((5, 4), 0.5, bc=["periodic", ("neumann", op.Robin(2.0))])
    masked = op.Grid((5, 4), bc="neumann", mask=k > 1.2, wall="neumann")
    K = -op.Laplacian(op.Grid(9, bc="neumann")).tosparse()
    M = scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=K.shape)
    edges = ([0, 1, 3], [1, 2, 4], [1.0, 2.0, 3.0])
    built = {
        "Derivative": Derivative(box, 1),
        "Laplacian": User.Laplacian(box),
        "transposed": User.Laplacian(op.Grid((7, 1))),
        "Diffusion": User.Diffusion(masked, k),
        "Stencil": User.Stencil(box, {(0, 1): 2.0, (0, 0): -k}),
        "Diagonal": User.Diagonal(k),
        "Advection": User.Advection(masked, (k, -1.0), scheme="upwind"),
        "Kernel": User.Kernel(backward_difference, 6, field(6)),
        "FiniteElement": User.FiniteElement(K, M),
        "adjoint": User.FiniteElement(K, M).H,
        "lumped": User.FiniteElement(K, M, lumped=True),
        "GraphLaplacian": User.GraphLaplacian(edges, "symmetric"),
        "Adjacency": User.Adjacency(edges, directed=True),
        "Grid": op.Laplacian(User.Grid((5, 4), bc="neumann")),
        "Operator": Reversal(6),
        "affine": (2 * User.Laplacian(box)).shift(0.5),
        "sum": User.Laplacian(op.Grid(9)) + K + Reversal(9),
        "fused": op.Laplacian(User.Grid((5, 4), mask=k > 1.2)) + op.Diagonal(k),
    }
    if IS_FORMAT_1:
        return built
    uneven = User.Grid.from_edges([np.arange(6.0) ** 1.5, np.arange(5.0)], bc="neumann")
    varying = op.Grid((5, 4), bc=[op.Robin(field(4)), "dirichlet"])
    return built | {
        "uneven": User.Diffusion(uneven, k, capacity=k),
        "weighted adjoint": User.Diffusion(uneven, k).H,
        "varying Robin": User.Laplacian(varying),
        "TensorDiffusion": User.TensorDiffusion(box, [[k, 0.2], [0.2, 1.0]]),
        "power": User.Laplacian(box) ** 2,
        "rows scaled": op.Diagonal(k) @ op.Laplacian(User.Grid((5, 4), bc="neumann")),
        "chain": User.Laplacian(op.Grid(4, 3.0)) ** 9,
        "across grids": User.Laplacian(box) @ op.Laplacian(masked),
    }


def distributed():
    """Return an operator on a `DistributedGrid`. This starts MPI in the calling process."""
    from mpi4py import MPI

    return op.Diffusion(op.DistributedGrid((5, 4), MPI.COMM_WORLD, bc="neumann"), field(5, 4))


class Loader(pickle.Unpickler):
    """The fixtures know this file's classes as those of `__main__`."""

    def find_class(self, module, name):
        return super().find_class(__name__ if module == "__main__" else module, name)


def load(data):
    return Loader(io.BytesIO(data)).load()


def objects():
    """Return the pickle of each operator before use and after it, and of two plans."""
    pickles = {}
    for name, A in {**operators(), "distributed": distributed()}.items():
        pickles[name] = pickle.dumps(A)
        sf.expmv(A, field(A.shape[0]), 0.01)
        A.null_space()
        pickles[f"{name}, used"] = pickle.dumps(A)
    A = operators()["Diffusion"]
    for name, method in {"plan": None, "plan with a method": UserMethod(9)}.items():
        step = sf.plan(np.exp, A, 0.01, method=method)
        step @ field(20)
        pickles[name] = pickle.dumps(step)
    return pickles


if __name__ == "__main__":
    with gzip.GzipFile(sys.argv[1], "wb", mtime=0) as file:
        pickle.dump(objects(), file)
