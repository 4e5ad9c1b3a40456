"""The folders of `operators/` import one way, and a grid's parts are found without its matrix."""

import numpy as np
import pytest

from stencilfun.operators import Diffusion, Grid
from stencilfun.operators.discretizations import laplacian
from tests.project.test_architecture import MODULES, imports

LAYERS = [
    "grids", "terms mpi", "compiler faces rearranged", "bounds null_spaces", "base",
    "discretizations graph kernel", "composition", "pickles",
]  # fmt: skip
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}
PREFIX = "stencilfun.operators."


def layer(module):
    return module.removeprefix(PREFIX).split(".")[0]


@pytest.mark.parametrize("name", sorted(name for name in MODULES if name.startswith(PREFIX)))
def test_imports_within_operators_run_downwards(name):
    others = {layer(source) for source, _ in imports(name) if source.startswith(PREFIX)}
    assert all(HEIGHT[other] < HEIGHT[layer(name)] for other in others - {layer(name)})


def test_a_grid_that_insulators_cut_apart_is_not_assembled(monkeypatch):
    monkeypatch.delattr(laplacian, "assemble")
    k = np.ones((5, 4))
    k[2] = 0
    null = Diffusion(Grid((5, 4), bc="neumann"), k, "harmonic").null_space()
    assert sorted(np.bincount(null.labels)) == [1, 1, 1, 1, 8, 8]
