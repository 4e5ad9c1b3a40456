"""The README's example runs from the checkout, a wheel and a git URL, with a sound cache."""

import re
import runpy
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.slow


EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]


def call(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def sources(tmp_path):
    """Return a folder with a copy of what is needed to build the package."""
    folder = tmp_path / "sources"
    for name in ("stencilfun", "operators"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


def test_the_readme_example(capsys):
    exec(EXAMPLE, {})
    assert re.fullmatch(r"\(64, 64, 64\) \d+ bound \S+\n", capsys.readouterr().out)


def test_the_heat_example(tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples" / "heat.py"))["main"](tmp_path / "heat.png", 16)
    assert re.search(r"in \S+ s\n\d+ products, error bound", capsys.readouterr().out)
    assert (tmp_path / "heat.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_installed_beside_a_users_own_operators_module(origin, sources, tmp_path, python):
    pip, target = (sys.executable, "-m", "pip", "-q"), tmp_path / "installed"
    if origin == "wheel":
        call(*pip, "wheel", "--no-deps", "-w", tmp_path, sources)
        (package,) = tmp_path.glob("*.whl")
    else:
        call("git", "init", "-q", cwd=sources)
        call("git", "add", ".", cwd=sources)
        call("git", "-c", "user.name=test", "-c", "user.email=", "commit", "-qm.", cwd=sources)
        package = f"git+{sources.as_uri()}"
    call(*pip, "install", "--no-deps", "--target", target, package)
    shipped = {path.name for path in (target / "stencilfun").rglob("*.py")}
    assert shipped == {path.name for path in sources.glob("[so]*[ns]/**/*.py")}
    assert (target / "stencilfun" / "py.typed").exists()
    (tmp_path / "operators.py").write_text("raise SystemExit('the wrong operators')")
    printed = python(EXAMPLE + "print(sf.operators.__file__)", PYTHONPATH=str(target))
    assert "bound" in printed and str(target) in printed


PRODUCT = """
    import numpy as np, stencilfun as sf
    print(sf.__file__, (sf.as_operator(np.eye(1)) @ np.ones(1))[0])
"""


def test_an_edited_kernel_is_recompiled_and_an_unedited_one_is_not(sources, python):
    def cached():
        return {path: path.stat().st_mtime_ns for path in sources.rglob("*.nbc")}

    settings = {"PYTHONPATH": str(sources), "NUMBA_CACHE_DIR": ""}
    assert python(PRODUCT, **settings).split() == [str(sources / "stencilfun/__init__.py"), "1.0"]
    first = cached()
    python(PRODUCT, **settings)
    assert first and cached() == first
    # The row is inlined into a cached function that another file defines.
    path = sources / "stencilfun/core/matrices.py"
    path.write_text(path.read_text("utf-8").replace("+= matrix[i, j]", "-= matrix[i, j]"), "utf-8")
    assert python(PRODUCT, **settings).split()[1] == "-1.0"
    assert not first.keys() & cached().keys()


def test_an_edit_after_the_import_does_not_pass_old_code_off_as_new(sources, python):
    settings = {"PYTHONPATH": str(sources), "NUMBA_CACHE_DIR": ""}
    edit_meanwhile = """
    import pathlib, stencilfun.core.matrices
    path = pathlib.Path(stencilfun.core.matrices.__file__)
    path.write_text(path.read_text("utf-8").replace("+= matrix[i, j]", "-= matrix[i, j]"), "utf-8")
    """
    assert python(edit_meanwhile + PRODUCT, **settings).split()[1] == "1.0"
    assert python(PRODUCT, **settings).split()[1] == "-1.0"


def test_variants_cached_by_separate_processes_do_not_mix(tmp_path, python):
    def product(*dtypes):
        script = f"""
            import numpy as np, stencilfun as sf
            for dtype in {dtypes}:
                print((sf.as_operator(np.full((9, 9), 2, dtype)) @ np.ones(9, dtype)).real.sum())
        """
        return python(script, NUMBA_CACHE_DIR=str(tmp_path / "cache")).split()

    assert product("f8") + product("f4") == product("f8", "f4") == ["162.0"] * 2


def test_a_cached_caller_of_a_parallel_kernel_may_be_the_first_to_load(tmp_path, python):
    """The first process caches the product, the second Lanczos, and the third loads that."""
    start = "import numpy as np, stencilfun as sf; A = sf.as_operator(np.diag([1.0, 4, 9, 16]))"
    product = "print((A @ np.ones(4)).sum())"
    root = "print(sf.funmv(np.sqrt, A, np.ones(4), method=sf.Arnoldi()).value.sum().round(6))"
    printed = [
        python(f"{start}; {job}", NUMBA_CACHE_DIR=str(tmp_path / "cache")).strip()
        for job in (product, root, root)
    ]
    assert printed == ["30.0", "10.0", "10.0"]


def test_with_no_writable_cache_folder(sources, python):
    # Files in the folders' places stop even the superuser.
    for folder in {path.parent for path in sources.rglob("*.py")}:
        (folder / "__pycache__").touch()
    nowhere = str(sources / "LICENSE" / "cache")
    settings = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere)
    assert python(PRODUCT, PYTHONPATH=str(sources), **settings).split()[1] == "1.0"
    assert not list(sources.rglob("*.nbc"))
