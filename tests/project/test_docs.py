"""The code in the manual runs, and its links lead somewhere."""

import contextlib
import doctest
import functools
import io
import re
import tempfile

import numpy as np
import pytest

import stencilfun as sf
from stencilfun.operators import Advection, Grid
from tests.support import ROOT

pytestmark = pytest.mark.slow


PAGES = sorted(page.name for page in ROOT.glob("docs/*.md"))


@functools.cache
def run_page(name):
    """Run a page's Python blocks in one fresh scope, and return that scope.

    A block of text that follows one is what it must print.
    """
    scope, text = {"__name__": __name__}, (ROOT / "docs" / name).read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code, shown in re.findall(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", text, re.S):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(code, scope)
            if shown:
                assert doctest.OutputChecker().check_output(
                    shown, printed.getvalue(), doctest.ELLIPSIS
                ), printed.getvalue()
    return scope


def on_one_worker(name):
    return pytest.mark.xdist_group(name)


# tests/operators/mpi runs that page on several ranks.
@pytest.mark.parametrize(
    "page", [pytest.param(name, marks=on_one_worker(name)) for name in PAGES if name != "mpi.md"]
)
def test_the_code_runs(page):
    run_page(page)


@on_one_worker("operators.md")
def test_the_operators_page():
    u = run_page("operators.md")["u"]
    assert 0.9 < u[0].mean() < 1 and 0 < u[-1].mean() < 0.1


@on_one_worker("equations.md")
def test_the_equations_page():
    scope = run_page("equations.md")
    assert np.isclose(scope["heat"][0], scope["heat"][1], rtol=1e-8)
    assert scope["p"].min() > -1e-9 and np.isclose(scope["p"].sum(), scope["p0"].sum(), rtol=1e-8)


@on_one_worker("stiff.md")
def test_the_stiff_page():
    result = run_page("stiff.md")["result"]
    assert (result.method, result.status) == (sf.RationalKrylov("multigrid"), "bound")


@on_one_worker("architecture.md")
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


def test_the_gallery_shows_every_example():
    page = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    for name in (script.stem for script in ROOT.glob("examples/*.py")):
        assert f"examples/{name}.py" in page and f"images/{name.replace('_', '-')}.png" in page
