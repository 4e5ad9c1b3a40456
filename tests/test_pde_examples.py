import runpy
from pathlib import Path

import pytest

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


def test_the_hot_plate_gives_the_published_time(tmp_path):
    script = Path(__file__).parents[1] / "examples" / "hot_plate.py"
    time = runpy.run_path(script)["main"](tmp_path / "picture.png")
    assert time == pytest.approx(0.4240113870336884, abs=5e-13)
