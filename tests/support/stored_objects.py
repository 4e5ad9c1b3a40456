"""This builds public objects of every kind, through the public interface alone.

Run on a checkout of the release that defines a format, this file writes that format's fixture:
`python tests/support/stored_objects.py tests/data/format-N.pickle.gz`.
"""

import gzip
import pickle
import sys

import networkx
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import stencilfun as sf
from stencilfun import functions as fn
from stencilfun import operators as op


def field(*shape, seed=0):
    return 1.5 + np.sin(seed + np.arange(np.prod(shape)) ** 2.0).reshape(shape)


def grids():
    return {
        "box": op.Grid((5, 4), extent=[(0.1, 1), (-2, 0.3)]),
        "line": op.Grid(9, 0.3, bc=[("neumann", op.Robin(2.0, 0.5))]),
        "closed": op.Grid((5, 4), bc=["periodic", "neumann"]),
        "masked": op.Grid((5, 4), mask=field(5, 4) > 0.8, wall="neumann"),
    }


def operators():
    box, line, closed, masked = grids().values()
    graph = networkx.Graph([("a", "b"), ("b", "c"), ("c", "a"), ("c", "d"), ("d", "d"), ("e", "f")])
    K = -op.Laplacian(line).tosparse()
    M = scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=K.shape)
    finite_element = op.FiniteElement(K, M)
    return {
        "Laplacian": op.Laplacian(closed, order=4),
        "Robin": op.Laplacian(line),
        "Diffusion": op.Diffusion(closed, field(5, 4).astype(np.float32)),
        "harmonic": op.Diffusion(masked, field(5, 4), mean="harmonic"),
        "Advection": op.Advection(box, (field(5, 4), -1.0), scheme="upwind"),
        "Stencil": op.Stencil(box, {(0, 1): 1j, (1, 0): field(5, 4)}),
        "Diagonal": op.Diagonal(field(5, 4)),
        "fused": op.Laplacian(masked) + op.Diagonal(field(5, 4)),
        "affine": (2j * op.Laplacian(box)).shift(0.5),
        "sum": op.Laplacian(line) + K / 2,
        "Adjacency": op.Adjacency(graph),
        "edges": op.Adjacency(([0, 1, 2], [1, 2, 0]), directed=True),
        "GraphLaplacian": op.GraphLaplacian(graph),
        "random walk": op.GraphLaplacian(graph, "random-walk"),
        "FiniteElement": finite_element,
        "adjoint": finite_element.H,
        "lumped": op.FiniteElement(K.astype(np.float32), M.astype(np.float32), lumped=True),
        "sparse": sf.as_operator(K),
        "dense": sf.as_operator(field(4, 4)),
        "declared": sf.as_operator(aslinearoperator(K), hermitian=True, spectrum=(0, 50)),
        "callable": sf.as_operator(np.flip, shape=6),
    }


def functions():
    named = [f for f in vars(fn).values() if isinstance(f, fn.Function)]
    made = [fn.phi(2), fn.power(0.3), fn.exp_power(0.5), fn.indicator(1, 2)]
    return [*named, *made, fn.as_function(np.tanh), fn.stieltjes(fn.invsqrt, start=0.5)]


def methods():
    return [
        sf.Arnoldi(9, "harmonic"), sf.Chebyshev(7, (-8, 0), damping="jackson"), sf.Faber(),
        sf.CompressedLanczos(12), sf.Leja(), sf.MultiShift(), sf.Quadrature(8, 2, block="global"),
        sf.RationalKrylov("direct", 20), sf.ResidualTime(7), sf.Restarted(9, 1), sf.Separable(),
        sf.Taylor(), sf.TimeStepping(8, 3, True), sf.TwoPassLanczos(),
    ]  # fmt: skip


def plans():
    A = operators()
    return {
        "single": sf.plan(fn.exp, A["Laplacian"], 0.3),
        "times": sf.plan(np.tanh, A["sparse"], [0, 0.01, 0.02], rtol=1e-10),
        "functions": sf.plan([fn.cos, fn.sqrt], A["GraphLaplacian"], 2.0),
        "both": sf.plan([fn.exp, fn.phi(1)], A["fused"], [0.5, 1, 2], method=sf.TimeStepping(8)),
        "projector": sf.spectral.projector(A["sparse"], 1, 20, degree=30),
    }


def results():
    A, b = op.Laplacian(grids()["box"]), field(5, 4)
    try:
        sf.expmv(A, b, method=sf.Taylor(), max_matvecs=3)
    except sf.ConvergenceError as error:
        failure = error
    return {
        "Result": sf.expmv(A, b, 0.01, method=sf.ResidualTime()),
        "at rest": sf.expmv(A, b, 0),
        "Trajectory": sf.pde.integrate(A, None, (0, 0.01), b, dt=0.005),
        "Estimate": sf.spectral.trace(fn.exp, A, 0.01, samples=4),
        "LocalColumn": sf.networks.exponential_column(operators()["Adjacency"], "a"),
        "ConvergenceError": failure,
    }


def objects():
    kinds = (grids, operators, functions, methods, plans, results)
    found = {kind.__name__: kind() for kind in kinds}
    for A in [*found["operators"].values(), *found["plans"].values()]:
        A @ field(A.shape[0])  # so that they hold what they cache
    found["operators"]["sparse"].label = found["plans"]["single"].label = "run 7"
    return {**found, "unsized": sf.as_operator(np.flip, hermitian=True)}


if __name__ == "__main__":
    with gzip.GzipFile(sys.argv[1], "wb", mtime=0) as file:
        pickle.dump(objects(), file)
