"""The declared dependencies: they resolve to wheels on users' systems, and the lowest versions work.

uv run python -m tests.versions
"""

import re
import sys
import tempfile
from pathlib import Path
from subprocess import DEVNULL

from tests.installing import ROOT, UV, run

SYSTEMS = ("x86_64-pc-windows-msvc", "x86_64-apple-darwin", "aarch64-apple-darwin")
#: Follows the README's example.
SAVING = """
import pandas as pd

for fit in (post, bf.mle(model)):
    bf.save(fit, "fit.nc")
    again = bf.load("fit.nc")
    pd.testing.assert_frame_equal(again.summary(), fit.summary())
    pd.testing.assert_frame_equal(bf.rank(again).table, bf.rank(fit).table)
assert "The sampler converged" in open("herds.html", encoding="utf-8").read()
"""


def main():
    declared = ["-q", "--no-config", "--only-binary", ":all:"]
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for system in SYSTEMS:
            target = [
                "--python-platform",
                system,
                "--python-version",
                "3.12",
                "--output-file",
                folder / system,
            ]
            run(
                UV,
                "pip",
                "compile",
                *declared,
                *target,
                "--all-extras",
                ROOT / "pyproject.toml",
                stdout=DEVNULL,
            )
        environment = folder / "environment"
        run(UV, "venv", "-q", "--python", sys.executable, environment, cwd=folder)
        lowest = ["--resolution", "lowest-direct", "--python", environment, "-r", ROOT / "pyproject.toml"]
        run(UV, "pip", "install", *declared, *lowest, cwd=folder)
        run(UV, "pip", "install", "-q", "--no-config", "--no-deps", "--python", environment, ROOT, cwd=folder)
        # Without the slower public route or any other warning of the package's.
        strict = "import warnings, bayesfrail\nwarnings.simplefilter('error', bayesfrail.BayesfrailWarning)\n"
        run(environment / "bin" / "python", "-c", strict + example + SAVING, cwd=folder)


if __name__ == "__main__":
    main()
