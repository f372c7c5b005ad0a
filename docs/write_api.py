"""Write api.md from the signatures and docstrings: python3 run.py api."""

import dataclasses
import inspect
from functools import cached_property
from pathlib import Path
from typing import Any

import pyssf
import pyssf.ox
from pyssf.api.estimable import Estimable

PAGE = Path(__file__).with_name("api.md")
HEAD = """# All names

Every public name, as written from the code by `python3 run.py api`.
`help(name)` and the reference in the site explain each argument.
Later releases keep all of these working; other modules, and names with an underscore, are private.
"""
SECTIONS = {
    "Models": ("models", "auto", "switching"),
    "Fits and batches": ("api", "loading"),
    "Results": ("results",),
    "Analysis": ("analysis",),
    "Systems": ("system", "nonlinear"),
    "Seasonal adjustment and regression": ("adjust", "regression"),
    "Warnings, errors and settings": ("_",),
}


def summary(thing: Any) -> str:
    """Return the first paragraph of a docstring."""
    return " ".join((inspect.getdoc(thing) or "").split("\n\n")[0].split()).replace("``", "`")


def call(name: str, function: Any) -> str:
    """Spell out a call, without annotations."""
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"`{name}{inspect.Signature(bare)}`"


def describe_class(name: str, kind: type) -> list[str]:
    """List what users build, or the fields of what they get; then the members."""
    is_built = "Parameters\n" in (inspect.getdoc(kind) or "")
    lines = [f"- {call(name, kind) if is_built else f'`{name}`'}: {summary(kind)}"]
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    names = getattr(kind, "_fields", [field.name for field in fields])
    if public := [f"`{key}`" for key in names if key[0] != "_" and not is_built]:
        lines.append(f"  - {', '.join(public)}")
    inherited = (
        vars(Estimable) if kind in (pyssf.Model, pyssf.SystemModel, pyssf.CustomModel) else {}
    )
    for key, member in {**inherited, **vars(kind)}.items():
        if key[0] != "_" and isinstance(member, property | cached_property):
            lines.append(f"  - `{key}`: {summary(member)}")
        elif key[0] != "_" and inspect.isroutine(getattr(kind, key)) and key not in names:
            lines.append(f"  - {call(key, getattr(kind, key))}: {summary(getattr(kind, key))}")
    return lines


def describe(name: str, thing: Any) -> list[str]:
    """List one name."""
    if isinstance(thing, type):
        return describe_class(name, thing)
    return [f"- {call(name, thing)}: {summary(thing)}"]


def sections() -> dict[str, list[str]]:
    """Sort the names by the modules that they come from."""
    groups = {
        title: [name for name in pyssf.__all__ if pyssf._HOMES[name].startswith(modules)]
        for title, modules in SECTIONS.items()
    }
    assert sorted(name for group in groups.values() for name in group) == sorted(pyssf.__all__)
    return groups


def page() -> str:
    """List all names."""
    lines = [HEAD]
    for title, names in sections().items():
        entries = (line for name in names for line in describe(name, getattr(pyssf, name)))
        lines += [f"## {title}\n", *entries, ""]
    things = {name: getattr(pyssf.ox, name) for name in pyssf.ox.__all__}
    constants = [f"`{name}`" for name, thing in things.items() if not callable(thing)]
    entries = (describe(name, thing)[0] for name, thing in things.items() if callable(thing))
    return "\n".join([*lines, "## pyssf.ox\n", *entries, f"- {', '.join(constants)}", ""])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
