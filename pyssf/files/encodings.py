"""From text in any encoding to UTF-8."""

import codecs
import re
import unicodedata

from pyssf._extras import require
from pyssf.files.reading import Reading

# Longest first, since the mark of UTF-32 begins with that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The code pages that spreadsheets write, the commonest first.
CODE_PAGES = "cp1252 cp1250 cp1251 cp932 gb18030 cp949 cp950 cp1253 cp1254 cp850 mac_roman".split()  # noqa: SIM905
# Letters and punctuation; kana or hangul, and the first level of each standard's ideographs.
EVERYDAY = {
    "cp1251": rb"[\xa0-\xff]",
    "cp932": rb"(?s)[\x81-\x83\x88-\x98].",
    "gb18030": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp949": rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]",
    "cp950": rb"(?s)[\xa1-\xc6].",
}
SAMPLE_BYTES = 2**22  # the sample from which a code page is guessed


def as_utf8(data: bytes, reading: Reading) -> bytes:
    """Drop a byte-order mark, and recode what is not UTF-8."""
    marked = next((MARKS[mark] for mark in MARKS if data.startswith(mark)), None)
    encoding, start = reading.encoding or marked, data[:2000]
    if encoding is None and start.count(0) > len(start) / 5:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is None and data.isascii():
        return data
    try:
        return data.decode(encoding or "utf-8").removeprefix("\ufeff").encode()
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"the file is not in {encoding}: {error}") from None
    with_faults = data.decode(errors="replace")
    n_foreign = len(with_faults) - len(with_faults.encode("ascii", "ignore"))
    if n_foreign > 4 * with_faults.count("\ufffd"):
        line = with_faults[: with_faults.index("\ufffd")].count("\n") + 1
        raise ValueError(
            f"line {line} is not UTF-8, as the rest is; mend it, or name the --encoding"
        )
    encoding = (reading.first and reading.first.code_page) or _code_page(data)
    reading.findings.code_page = encoding
    text = data.decode(encoding)
    example = re.findall(r"\w*[^\x00-\x7f]\w*", text[:100_000])[:1]
    reading.note(
        f"the file is not UTF-8, and was read as {encoding} {example}; --encoding overrides"
    )
    return text.encode()


def _code_page(data: bytes) -> str:
    """Guess the code page from the cells that are not ASCII; numbers would only drown them."""
    detector = require("charset_normalizer", "cli", "a file that is not UTF-8")
    starts = range(0, len(data), SAMPLE_BYTES)
    first = next(at for at in starts if not data[at : at + SAMPLE_BYTES].isascii())
    cells = re.split(rb'[\r\n\t,;"]', data[first : first + SAMPLE_BYTES])
    foreign = dict.fromkeys(cell for cell in cells if not cell.isascii())
    sample, scores = b" ".join(list(foreign)[:500]), {}
    for rank, name in enumerate(CODE_PAGES):
        try:
            data.decode(name)
        except UnicodeError:
            continue
        for match in detector.from_bytes(sample, cp_isolation=[name], threshold=10.0):
            oddity = _oddity(str(match)) + 2 * _share_of_rare(str(match), name)
            scores[name] = match.chaos - match.coherence / 2 + oddity + rank / 50
    if not scores:
        raise ValueError("the file is in no common encoding; name it with --encoding")
    return min(scores, key=scores.__getitem__)


def _share_of_rare(text: str, encoding: str) -> float:
    """Return the share of characters outside the everyday ones, which misread bytes seldom hit."""
    if encoding not in EVERYDAY:
        return 0.0
    codes = [
        encoded for letter in text if not (encoded := letter.encode(encoding, "replace")).isascii()
    ]
    return sum(not re.fullmatch(EVERYDAY[encoding], code) for code in codes) / max(len(codes), 1)


def _oddity(text: str) -> float:
    """Judge the shape of words, since a few names are too little for the detector's statistics.

    Latin words have accents here and there; those of other scripts are whole runs. Greek capitals
    have no accents.
    """
    scores = []
    for run in re.finditer(r"[^\x00-\x7f]+", text):
        letters = "".join(filter(str.isalpha, run[0]))
        script = unicodedata.name((letters or "a")[0], "").partition(" ")[0]
        around = text[max(run.start() - 1, 0) : run.start()] + text[run.end() : run.end() + 1]
        if script == "LATIN":
            scores.append(float(len(run[0]) > 3))
        elif len(letters) < max(len(run[0]), 2) or re.search("[a-z]", around):
            scores.append(1.0)
        elif script in ("CYRILLIC", "GREEK"):
            is_upper = letters.isupper() and not re.search("[\u0386-\u038f\u03aa\u03ab]", letters)
            scores.append(-1.0 if letters.istitle() or letters.islower() or is_upper else 1.0)
        else:
            scores.append(0.5 if script == "HALFWIDTH" else -0.7)
    return sum(scores) / max(len(scores), 1)
