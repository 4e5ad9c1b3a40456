"""Draw the tutorial's and the gallery's pictures again: `python docs/pictures.py`."""

import contextlib
import re
import subprocess
import sys
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent

with contextlib.chdir(DOCS / "images"):
    tutorial = (DOCS / "tutorial.md").read_text("utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", tutorial, re.S)), {})
    for script in sorted(DOCS.parent.glob("examples/*.py")):
        command = [sys.executable, script]
        if script.stem == "distributed_heat":
            command = [Path(sys.executable).with_name("mpiexec"), "-n", "4", *command, "96"]
        subprocess.run([*command, f"{script.stem.replace('_', '-')}.png"], check=True)
    for path in Path().glob("*.png"):  # a palette takes a third of the room
        Image.open(path).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
            path, optimize=True
        )
