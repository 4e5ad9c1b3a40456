"""Every public name explains itself in NumPy's style, and its example is true."""

import doctest
import inspect
import pydoc
import re

import pytest

import stencilfun as sf
from stencilfun.core import Operator
from stencilfun.plans import Plan

MODULES = [sf, sf.functions, sf.operators, sf.pde, sf.networks, sf.spectral, sf.compat]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in (dir(module) if module is sf.pde else module.__all__)
    if not inspect.ismodule(getattr(module, name))
}
PUBLIC |= {
    member.__qualname__: member
    for member in (
        Operator, Operator.shift, Operator.tosparse, Plan, Plan.apply,
        sf.operators.Grid.from_edges, sf.operators.Laplacian.boundary_source,
    )
}  # fmt: skip
ROUTINES = {name: member for name, member in PUBLIC.items() if inspect.isroutine(member)}
SET_BY_SOLVE_IVP = {"fun", "t0", "y0", "t_bound", "vectorized", "unused", "jac"}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example(name, python):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    assert example.examples
    if "mpi4py" in example.docstring:  # which would start MPI in this process
        assert (
            python(doctest.script_from_examples(example.docstring) + "print(u.sum().round(6))")
            == "64.0\n"
        )
        return
    report = []
    assert not doctest.DocTestRunner().run(example, out=report.append).failed, "".join(report)


@pytest.mark.parametrize("name", [n for n, member in PUBLIC.items() if callable(member)])
def test_every_parameter_is_described(name):
    member = PUBLIC[name]
    if member in (sf.Status, sf.AccuracyWarning):
        return
    entries = re.findall(r"^([\w*, ]+?)(?: : .*)?\n    \S", inspect.getdoc(member), re.M)
    described = set(re.findall(r"\w+", " ".join(entries)))
    assert set(inspect.signature(member).parameters) - {"self", *SET_BY_SOLVE_IVP} <= described


@pytest.mark.parametrize("name", ROUTINES)
def test_help_opens_with_a_plain_signature_and_names_the_errors(name):
    text = pydoc.plain(pydoc.render_doc(ROUTINES[name]))
    opening = " ".join(re.split(r"\n    (?=[A-Z]\w* )", text.split("\n", 2)[2])[0].split())
    assert re.fullmatch(r"\w+\([\w=*,.' ()-]*\)( (class )?method of .*)?", opening)
    assert "Raises\n" in text and re.search("Returns\n|Yields\n", text)


@pytest.mark.parametrize("name", [n for n, member in PUBLIC.items() if inspect.isclass(member)])
def test_help_on_a_class_spells_out_no_type_aliases(name):
    assert "_SupportsArray" not in pydoc.render_doc(PUBLIC[name])


def test_help_shows_a_constants_own_text():
    assert "inverse square root" in pydoc.render_doc(sf.functions.invsqrt)
