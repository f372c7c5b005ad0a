"""Write a table in the format that a file's name says."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import PurePath
from typing import TYPE_CHECKING

from pyssf._extras import require

if TYPE_CHECKING:
    import pandas as pd

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
MOST_SHEET_ROWS = 2**20 - 1
# Names that promise a format which is not written. Any other that is not known gets CSV.
REFUSED = (
    ".xls .xlsm .xlsb .ods .npy .npz .pkl .pickle .h5 .hdf5 .orc .avro .dta .sav .rds .mat .db "
    ".sqlite .html .htm .xml .yaml .yml .md .tex .pdf .png .svg .jpg .jpeg .zst .tar .tgz .7z"
)


def _delimited(delimiter: str, table: "pd.DataFrame") -> bytes:
    """Write UTF-8. An apostrophe keeps a spreadsheet from running a text as a formula."""

    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell

    table = table.copy()
    for name in table.columns[[dtype.kind == "O" for dtype in table.dtypes]]:
        table[name] = table[name].map(as_text)
    return table.to_csv(
        None, sep=delimiter, index=False, float_format="%.12g", lineterminator="\n"
    ).encode()


def _json(is_lines: bool, table: "pd.DataFrame") -> bytes:
    options = {"date_format": "iso", "date_unit": "s", "double_precision": 15, "force_ascii": False}
    text: str = table.to_json(orient="records", lines=is_lines, **options)  # type: ignore[call-overload]
    return text.encode()


def _parquet(table: "pd.DataFrame") -> bytes:
    return table.to_parquet(index=False)


def _feather(table: "pd.DataFrame") -> bytes:
    table.reset_index(drop=True).to_feather(buffer := io.BytesIO())
    return buffer.getvalue()


def _workbook(table: "pd.DataFrame") -> bytes:
    import pandas as pd

    if len(table) > MOST_SHEET_ROWS:
        raise ValueError(f"a sheet cannot hold {len(table):,} rows; write .csv or .parquet")
    zoned = [name for name in table if getattr(table[name].dtype, "tz", None)]  # Excel has no zones
    with pd.ExcelWriter(buffer := io.BytesIO(), engine="openpyxl") as writer:
        table.astype(dict.fromkeys(zoned, str)).to_excel(writer, sheet_name="pyssf", index=False)
        for cell in (cell for row in writer.sheets["pyssf"].iter_rows() for cell in row):
            cell.data_type = "s" if cell.data_type in "fe" else cell.data_type  # text stays text
    return buffer.getvalue()


def _zipped(name: str, content: bytes) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name if "." in name else f"{name}.csv", content)
    return buffer.getvalue()


Writer = Callable[["pd.DataFrame"], bytes]
WRITERS: dict[str, Writer] = {
    ".tsv": partial(_delimited, "\t"),
    ".json": partial(_json, False),
    ".xlsx": _workbook,
    **dict.fromkeys([".jsonl", ".ndjson"], partial(_json, True)),
    **dict.fromkeys([".parquet", ".pq"], _parquet),
    **dict.fromkeys([".feather", ".arrow"], _feather),
}
PACKERS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}


def writer_for(name: str) -> Writer:
    """Choose by the end of a name, or raise if that format is not written."""
    path = PurePath(name)
    if (suffix := path.suffix.lower()) in (*PACKERS, ".zip"):
        pack, inner = PACKERS.get(suffix, partial(_zipped, path.stem)), writer_for(path.stem)
        return lambda table: pack(inner(table))
    if suffix in REFUSED.split():
        raise ValueError(f"{suffix} is not written; name a file .csv, {', '.join(WRITERS)}")
    if suffix == ".xlsx":
        require("openpyxl", "cli", "a workbook")
    return WRITERS.get(suffix, partial(_delimited, ","))
