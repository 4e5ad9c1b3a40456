import runpy
from pathlib import Path

import numpy as np
import pytest
from test_docs import run_page

image = pytest.importorskip("matplotlib.image")


@pytest.mark.parametrize(
    ("name", "size"),
    [("allen_cahn", 10), ("brusselator", 12), ("cahn_hilliard", 10), ("excitation_wave", 20),
     ("fractional_poisson", 16), ("wave_packet", 64)],
)  # fmt: skip
def test_an_example_saves_its_picture(name, size, tmp_path):
    script = Path(__file__).parents[1] / "examples" / f"{name}.py"
    runpy.run_path(script)["main"](tmp_path / "picture.png", size)
    red, _, blue, _ = image.imread(tmp_path / "picture.png").T
    assert (abs(red - blue) > 0.05).mean() > 0.02  # there is colour, not only axes


@pytest.mark.parametrize("page", ["integrators.md", "fractional.md"])
def test_the_code_in_the_manual_runs(page):
    assert np.isfinite(run_page(page)["solution"].u).all()
