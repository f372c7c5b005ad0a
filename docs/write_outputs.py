"""Run the code of each page, and rewrite the output and the pictures that it shows.

A `text` block straight after a `python` block holds what that prints.
"""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import pyplot

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
DISPLAY = ("display.width", 120, "display.max_columns", 20, "display.precision", 6)
EXAMPLE = re.compile(r"```python\n(.*?)```\n(\n```text\n.*?```\n)?", re.DOTALL)


def with_outputs(page: Path, folder: Path) -> str:
    """Return a page with what its code prints today. The code runs in an empty folder."""
    shutil.copytree(ROOT / "examples/data", folder / "examples/data")
    names: dict[str, Any] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example[1], page.name, "exec"), names)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{example[1]}```\n" + f"\n```text\n{lines}```\n" * bool(lines)

    with contextlib.chdir(folder), pd.option_context(*DISPLAY):
        return EXAMPLE.sub(run, page.read_text("utf-8"))


if __name__ == "__main__":
    pyplot.rcParams["savefig.dpi"] = 90
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(text := with_outputs(page, Path(folder)), "utf-8")
            for picture in Path(folder).glob("*.png"):
                if f"images/{picture.name})" in text:
                    shutil.copy(picture, ROOT / "docs/images")
        pyplot.close("all")
