"""Settings for `sphinx-build -W docs build/site`."""

import inspect
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import stencilfun as sf

project, html_title = "stencilfun", "stencilfun"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, templates_path, exclude_patterns = "py:obj", ["_templates"], ["_templates"]
autodoc_typehints, add_module_names, toc_object_entries = "none", False, False
napoleon_google_docstring = napoleon_use_rtype = napoleon_use_param = False
napoleon_use_ivar = True
html_theme, html_static_path, html_css_files = "furo", ["_static"], ["manual.css"]
html_show_copyright, html_math_renderer = False, "mathml"
smartquotes_action = "D"  # dashes only: primes and Python's strings are no quotation marks

_MODULES = [sf, sf.operators, sf.functions, sf.pde, sf.networks, sf.spectral, sf.compat]
_SHARED = ["core.Operator", "plans.Plan", "operators.base.GridOperator.boundary_source"]
autosummary_context = {
    "shown": {
        "Grid": ["from_edges", "coordinates", "volumes"],
        "DistributedGrid": ["coordinates", "scatter", "gather"],
        "Function": ["matrix", "apply"],
        "Operator": ["shift", "tosparse"],
        "Plan": ["apply"],
    }
}


def _names(module):
    listed = dir(module) if module is sf.pde else module.__all__
    names = [name for name in listed if not inspect.ismodule(getattr(module, name))]
    return sorted(names, key=lambda name: (name[0].isupper(), name))


def _section(title, summary, module, names):
    listed = "".join(f"   {name}\n" for name in names)
    table = f".. autosummary::\n   :toctree:\n   :nosignatures:\n\n{listed}"
    return f"{title}\n{'=' * len(title)}\n\n{summary}\n\n.. currentmodule:: {module}\n\n{table}"


def _write_reference(app):
    """Write a page for each module, so that no public name can be left out."""
    folder = Path(app.srcdir, "generated")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    pages = {
        f"module-{module.__name__}": _section(
            module.__name__, inspect.getdoc(module).splitlines()[0], module.__name__, _names(module)
        )
        for module in _MODULES
    }
    summary = "What operators and plans can do."
    pages["methods"] = _section(
        "Operators and plans", summary, "stencilfun", [f"~{n}" for n in _SHARED]
    )
    for name, text in pages.items():
        (folder / f"{name}.rst").write_text(text, encoding="utf-8")


def _link_short_name(app, environment, node, content):
    """Resolve a short name in a docstring, such as `Grid`, in whichever public module has it."""
    python, name = environment.get_domain("py"), node["reftarget"].removesuffix("()")
    full_names = (f"{module.__name__}.{name}" for module in _MODULES if name in _names(module))
    if node.get("refdomain") != "py" or (target := next(full_names, None)) is None:
        return None
    return python.resolve_xref(
        environment, node["refdoc"], app.builder, "obj", target, node, content
    )


def _class_signature(app, what, name, cls, *_):
    """Return an operator's or plan's signature, for which Sphinx would take `LinearOperator`'s."""
    if what == "class" and issubclass(cls, sf.core.Operator | sf.plans.Plan):
        return str(inspect.signature(cls)), None
    return None


def _mathml(display):
    """Return visitors that typeset at build time, so the site needs no script and no network."""

    def visit(writer, node):
        tag = "div" if display == "block" else "span"
        writer.body.append(f'<{tag} class="math">{convert(node.astext(), display=display)}</{tag}>')
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", _mathml("inline"), _mathml("block"))
    app.connect("config-inited", lambda app, _: _write_reference(app))
    app.connect("missing-reference", _link_short_name)
    app.connect("autodoc-process-signature", _class_signature)
