"""Sphinx's settings. The reference gets a page for each public name, from its docstring."""

import runpy
import shutil
from pathlib import Path

import pyssf

HERE = Path(__file__).resolve().parent

project = html_title = "pyssf"
release = pyssf.__version__
html_theme, html_show_copyright = "furo", False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role = "code"
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_mock_imports = ["pandas", "sktime"]
napoleon_use_ivar, napoleon_use_rtype, napoleon_use_param = True, False, False


def write_page(name: str, title: str, *lines: str) -> None:
    """Write one of the reference."""
    text = "\n".join([title, "=" * len(title), "", *lines, ""])
    (HERE / "reference" / f"{name}.rst").write_text(text, "utf-8")


def directive(name: str) -> list[str]:
    """Ask for a function, or for a class with its members."""
    thing = getattr(pyssf, name)
    if not isinstance(thing, type):
        return [f".. autofunction:: pyssf.{name}"]
    is_built = "Parameters\n" in (thing.__doc__ or "")
    lines = [f".. autoclass:: pyssf.{name}{'' if is_built else '()'}", "   :members:"]
    return lines + ["   :inherited-members:"] * hasattr(thing, "fit")


shutil.rmtree(HERE / "reference", ignore_errors=True)
(HERE / "reference").mkdir()
sections = runpy.run_path(str(HERE / "write_api.py"))["sections"]()
for number, (title, names) in enumerate(sections.items()):
    for name in names:  # a suffix keeps Impact and impact apart where file names ignore case
        write_page(name + "_class" * name[0].isupper(), name, *directive(name))
    entries = (f"   {name}{'_class' * name[0].isupper()}" for name in names)
    write_page(f"part{number}", title, ".. toctree::", "   :maxdepth: 1", "", *entries)
write_page("part8", "pyssf.ox", ".. automodule:: pyssf.ox", "   :members:")
write_page("part9", "pyssf.sktime", ".. autoclass:: pyssf.sktime.StateSpaceForecaster")
