"""Numbers as people write them."""

import re
import unicodedata
from typing import Any

import numpy as np

MISSING = {
    "",
    "-",
    "--",
    "\u2013",
    "\u2014",
    ".",
    "..",
    "...",
    "\u2026",
    ":",
    "?",
    "na",
    "n/a",
    "n.a.",
}
MISSING |= {"nan", "null", "none", "nil", "<na>", "#n/a", "#nv", "missing", "\\n"}
SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")
# A number among a sign, a currency and a percent mark; brackets and a minus after it are negative.
CURRENCY = r"(?:[$\u00a3\u00a5\u20ac\u20b9]|EUR|USD|GBP|CHF)"
DRESSED = re.compile(
    rf"'?(?P<open>\()?(?P<sign>[-+]?) ?{CURRENCY}? ?(?P<inner>-?)"
    r"(?P<digits>[\d.,](?:[\d.,' ]*\d)?\.?"
    rf"(?:[eE][-+]?\d+)?) ?(?:{CURRENCY}|(?P<percent>%))?(?P<after>-?)(?(open)\))",
    re.ASCII,
)
PLAIN = re.compile(r"-?\d+(\.\d+)?", re.ASCII)


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands}' ])(?:\d{{2,3}}(?P=mark))*\d{{3}}"
    return re.compile(rf"(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.lower() in MISSING


def read_number(cell: str, decimal: str) -> float | None:
    """Return the value, NaN for a missing one, or None if the cell is no number."""
    if decimal == "." and PLAIN.fullmatch(cell):
        return float(cell)
    if is_missing(cell):
        return np.nan
    found = DRESSED.fullmatch(unicodedata.normalize("NFKC", cell).translate(SIGNS))
    if not (found and GRAMMARS[decimal].fullmatch(found["digits"])):
        return None
    minuses = sum(found[name] in ("-", "(") for name in ("open", "sign", "inner", "after"))
    value = float(re.sub(rf"[^\d{decimal}eE+-]", "", found["digits"]).replace(",", "."))
    return None if minuses > 1 else -value if minuses else value


def is_number(cell: str) -> bool:
    """Whether a cell holds a number under either convention."""
    return not is_missing(cell) and any(read_number(cell, mark) is not None for mark in ".,")


def find_decimal(cells: Any, lines: Any, delimiter: str, notes: list[str]) -> str:
    """Choose the decimal mark for all columns of numbers, (rows, columns)."""
    only, doubtful = dict[str, str](), None
    for cell in dict.fromkeys(cells.ravel()):
        if "." not in cell and "," not in cell:
            continue
        if PLAIN.fullmatch(cell) and cell[-4:-3] != ".":  # the usual case, quickly
            only.setdefault(".", cell)
            continue
        point, comma = (read_number(cell, mark) for mark in ".,")
        if (point is None) != (comma is None):
            only.setdefault("," if point is None else ".", cell)
        elif point != comma and not is_missing(cell):
            doubtful = doubtful or cell

    def example(cell: str) -> str:
        return f"{cell!r} in line {lines[(cells == cell).any(axis=1).argmax()]}"

    if len(only) == 2:
        raise ValueError(
            f"the file has both decimal points, as in {example(only['.'])}, and decimal commas, as "
            f"in {example(only[','])}; --decimal says which are right"
        )
    if only or doubtful is None:
        return next(iter(only), ".")

    # Every mark has three digits after it. Whole hundreds beside them suggest thousands.
    mark = "." if "." in doubtful else ","
    column = cells[:, (cells == doubtful).any(axis=0).argmax()]
    has_hundreds = any(re.fullmatch(r"-?[1-9]\d\d", cell) for cell in column)
    if mark == "." and delimiter != ";" and (delimiter == "," or not has_hundreds):
        return "."
    if has_hundreds and (mark == "," or delimiter == ";"):
        decimal = "," if mark == "." else "."
    elif mark == "," and delimiter in ",;":
        decimal = "," if delimiter == ";" else "."
    else:
        raise ValueError(
            f"{example(doubtful)} could have a decimal mark or a thousands separator, and no other "
            "number tells; say which with --decimal . or --decimal ,"
        )
    value = read_number(doubtful, decimal)
    notes.append(f"{example(doubtful)} was read as {value:.12g}; --decimal overrides")
    return decimal
