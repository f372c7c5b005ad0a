"""Build pyssf into the virtual environment .venv, then run a job in it.

python3 run.py example | test | bench | lint | docs | api | outputs | build  [arguments for the job]
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

# The dependency group that each job needs, and its commands.
JOBS: dict[str, tuple[str | None, list[list[str]]]] = {
    "build": (None, []),
    "example": (None, [["examples/uk_drivers.py"]]),
    "test": (
        "test",
        [["-m", "pytest", "-q", "-n", "auto", "--maxprocesses=4", "--dist=worksteal"]],
    ),
    "bench": ("bench", [["bench/run.py"]]),
    "api": (None, [["docs/write_api.py"]]),
    "outputs": ("test", [["docs/write_outputs.py"]]),
    "docs": ("docs", [["-m", "sphinx", "-q", "-E", "-W", "--keep-going", "docs", "build/site"]]),
    "lint": (
        "lint",
        [["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"], ["-m", "mypy"]],
    ),
}


def python(*arguments: str) -> None:
    """Run the environment's Python, and stop if it fails."""
    if status := subprocess.call([PYTHON, *arguments], cwd=ROOT):
        sys.exit(status)


def install(name: str, patterns: list[str], *arguments: str) -> None:
    """Run pip, unless it has already run with the matching files as they are now."""
    files = sorted(path for pattern in patterns for path in ROOT.glob(pattern))
    digest = hashlib.sha256(b"".join(bytes(path) + path.read_bytes() for path in files)).hexdigest()
    stamp = ENVIRONMENT / f"{name}.stamp"
    if not stamp.exists() or stamp.read_text() != digest:
        print(f"Installing: {name}", file=sys.stderr, flush=True)
        python("-m", "pip", "install", "--quiet", *arguments)
        stamp.write_text(digest)


def main() -> None:
    """Set up what the job needs and run it."""
    if len(sys.argv) < 2 or sys.argv[1] not in JOBS:
        sys.exit(__doc__)
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("pyssf needs Python 3.11 or later")
    group, commands = JOBS[sys.argv[1]]
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    install("pip", [], "pip>=25.1")  # for dependency groups
    if not any(ROOT.glob("pyssf/_core/kernel.*-*")):  # the compiled module was cleaned away
        (ENVIRONMENT / "pyssf.stamp").unlink(missing_ok=True)
    sources = [
        "pyproject.toml",
        "setup.py",
        "csrc/*.[ch]",
        "csrc/batched/*",
        "csrc/family/*",
        "csrc/fit/*",
        "csrc/vector/*",
        "pyssf/_core/*.p[xy][dix]",
    ]
    install("pyssf", sources, "--editable", ".")
    if group:
        install(group, ["pyproject.toml"], "--group", group)
    for command in commands:
        python(*command, *sys.argv[2:])


if __name__ == "__main__":
    main()
