"""One number, as people write it."""

import re
import unicodedata

import numpy as np

MISSING = re.compile(
    r"|[-.:?*\u2013\u2014\u2026/]+|:( ?[a-z]{1,3})|[(\[](na|[a-z])[)\]]|x|nd|na|n/[ae]|n\.[ad]\."
    r"|nan|null|none|nil|<na>|#n/a|#nv|missing|\\n"
)
SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")
# Flags that offices put after a value: Eurostat's letters, "(p)" for provisional, or an asterisk.
FLAG = r"(?: (?!bn)[bcdefnprsuz]{1,3}| ?\([a-zA-Z]{1,2}\)| ?[*#]+|(?<=\d)[pr])"
# A number among a sign, a currency and a percent mark; brackets and a minus after it are negative.
CURRENCY = r"(?:[$\u00a3\u00a5\u20ac\u20b9]|EUR|USD|GBP|CHF)"
DECORATED = re.compile(
    rf"'?(?P<below>< ?)?(?P<open>\()?(?P<sign>[-+]?) ?{CURRENCY}? ?(?P<inner>-?)"
    r"(?P<digits>[\d.,](?:[\d.,' ]*\d)?\.?"
    rf"(?:[eE][-+]?\d+)?) ?(?:{CURRENCY}|(?P<percent>%)|(?P<times>[KMB]))?"
    rf"(?P<after>-?)(?(open)\))(?P<flag>{FLAG})?",
    re.ASCII,
)
MULTIPLIERS = {None: 1, "K": 1e3, "M": 1e6, "B": 1e9}
PLAIN = re.compile(r"-?\d+(\.\d+)?", re.ASCII)


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands}' ])(?:\d{{2,3}}(?P=mark))*\d{{3}}"
    return re.compile(rf"(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return bool(MISSING.fullmatch(cell.lower()))


def match_decorated(cell: str) -> re.Match[str] | None:
    """Find the digits of a number, and what surrounds them."""
    return DECORATED.fullmatch(unicodedata.normalize("NFKC", cell).translate(SIGNS))


def read_number(cell: str, decimal: str) -> float | None:
    """Return the value, NaN for a missing one, or None if the cell is no number.

    A value that is only known to lie below a bound, such as <1, is half of it.
    """
    if is_missing(cell):
        return np.nan
    match = match_decorated(cell)
    if not (match and GRAMMARS[decimal].fullmatch(match["digits"])):
        return None
    minuses = sum(match[name] in ("-", "(") for name in ("open", "sign", "inner", "after"))
    if minuses + bool(match["below"]) > 1:
        return None
    value = float(re.sub(rf"[^\d{decimal}eE+-]", "", match["digits"]).replace(",", "."))
    value *= (1 - 2 * minuses) * MULTIPLIERS[match["times"]]
    return value / 2 if match["below"] else value


def as_number(cell: str) -> float | None:
    """Read a cell under either convention; None if it holds no value."""
    for mark in "" if is_missing(cell) else ".,":
        if (value := read_number(cell, mark)) is not None:
            return value
    return None


def is_number(cell: str) -> bool:
    """Whether a cell holds a number under either convention."""
    return as_number(cell) is not None
