"""The code in the manual runs, and its links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pytest

import stencilfun as sf
from stencilfun.operators import Advection, Grid

ROOT = Path(__file__).parents[1]


def run_page(name, **names):
    scope = {"np": np, "sf": sf, "__name__": __name__, **names}
    text = (ROOT / "docs" / name).read_text("utf-8")
    for block in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(block, scope)
    return scope


def test_the_operators_page():
    u = run_page("operators.md", u0=np.zeros((64, 64)))["u"]
    assert 0.9 < u[0].mean() < 1 and 0 < u[-1].mean() < 0.1


def test_the_equations_page():
    scope = run_page("equations.md")
    assert np.isclose(scope["heat"][0], scope["heat"][1], rtol=1e-8)
    assert scope["p"].min() > -1e-9 and np.isclose(scope["p"].sum(), scope["p0"].sum(), rtol=1e-8)


def test_the_stiff_page():
    result = run_page("stiff.md")["result"]
    assert (result.method, result.status) == (sf.RationalKrylov("multigrid"), "bound")


def test_a_new_operator_works_with_old_methods_and_the_reverse():
    scope, grid = run_page("architecture.md"), Grid((5, 6), spacing=0.5)
    A, same, b = scope["Derivative"](grid, 1), Advection(grid, (0, -1)), np.arange(30.0)
    assert np.allclose(sf.expmv(A, b).value, sf.expmv(same, b, method=sf.Taylor()).value, rtol=1e-6)
    result = sf.funmv(sf.functions.power(1), A, b, t=[1, 2], method=scope["Product"]())
    assert np.array_equal(result.value, [same @ b, 2 * (same @ b)])


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
