"""The few things needed of a data frame: pandas directly, and other libraries through narwhals."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pyssf._extras import require
from pyssf.inputs.numbers import as_floats, is_pandas

Columns = tuple[Any, Any, Any]  # id, time and value; None for one to be found


@dataclass(frozen=True)
class Form:
    """How the series came, and so how results go back."""

    kind: Literal["list", "wide", "long"] = "list"
    backend: str | None = None  # the table library's module
    columns: Columns = ("id", "time", "value")

    def table(self, columns: dict[Any, Any]) -> Any:
        """Return a table of the input's library, or else the dict itself."""
        if self.backend is None:
            return columns
        frame = for_tables("pandas").DataFrame(columns)
        if self.backend == "pandas":
            return frame
        nw, plain, zones = for_tables("narwhals.stable.v2"), {}, {}
        for name, column in frame.items():
            if zone := getattr(column.dtype, "tz", None):
                column, zones[str(name)] = column.dt.tz_convert(None), str(zone)
            plain[str(name)] = _portable(column)
        table = nw.from_dict(plain, backend=self.backend)
        for name, zone in zones.items():
            table = table.with_columns(
                nw.col(name).dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
            )
        return table.to_native()


def _portable(column: Any) -> Any:
    """Return a pandas column as values that every table library takes."""
    if column.dtype.kind == "O":
        return (column.astype(str) if str(column.dtype).startswith("period") else column).tolist()
    values = column.to_numpy()
    if values.dtype != "datetime64[s]":  # which is how pandas holds another library's dates
        return values
    days = values.astype("datetime64[D]")
    return days if (days == values).all() else values.astype("datetime64[ms]")


def for_tables(module: str) -> Any:
    """Import a module of the extra for tables."""
    return require(module, "tables", "this kind of table")


def is_dask_frame(value: Any) -> bool:
    """Whether a value is a Dask DataFrame; never imports Dask."""
    return hasattr(value, "to_delayed") and hasattr(value, "columns")


def is_table(value: Any) -> bool:
    """Whether a value is a data frame of any library."""
    return hasattr(value, "columns") or hasattr(value, "column_names")


class Frame:
    """A data frame of any library."""

    def __init__(self, native: Any) -> None:
        self.frame, self.backend = native, "pandas"
        if is_pandas(native):
            if not native.columns.is_unique:
                repeated = native.columns[native.columns.duplicated()][0]
                raise ValueError(f"the table has the column {repeated!r} twice")
            self.kinds = column_kinds(native)
            return
        nw = for_tables("narwhals.stable.v2")
        frame = nw.from_native(native)
        self.frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        self.backend = nw.get_native_namespace(self.frame).__name__
        self.kinds = {
            name: "time"
            if dtype.is_temporal()
            else "number"
            if dtype.is_numeric() or dtype == nw.Boolean
            else "text"
            for name, dtype in self.frame.schema.items()
        }

    def numbers(self, name: Any) -> Any:
        """Return a column as floats; or as it is, if only some series will prove readable."""
        column = self.frame[name].to_numpy()
        try:
            return as_floats(str(name), column)
        except ValueError:
            return column

    def labels(self, name: Any) -> Any:
        """Return a column as a pandas index."""
        pd, column = for_tables("pandas"), self.frame[name]
        if self.backend == "pandas":
            return pd.Index(column)
        zone = getattr(column.dtype, "time_zone", None)
        if zone:
            column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        index = pd.Index(column.to_numpy(), name=name)
        return index.tz_localize("UTC").tz_convert(zone) if zone else index

    def codes(self, name: Any) -> tuple[Any, list[Any]]:
        """Return each row's position among the column's distinct values, and those values."""
        column = self.frame[name]
        if (column.isna() if self.backend == "pandas" else column.is_null()).any():
            raise ValueError(f"the column {name!r} has rows without an id")
        if self.backend == "pandas":
            codes, values = column.factorize()
            return codes.astype(np.int32), list(values)
        nw = for_tables("narwhals.stable.v2")
        values = column.unique(maintain_order=True).to_list()
        codes = column.replace_strict(values, range(len(values)), return_dtype=nw.Int32)
        return codes.to_numpy(), values


def column_kinds(frame: Any) -> dict[Any, str]:
    """Class the columns of a pandas table as "time", "number" or "text"."""

    def kind(name: Any, dtype: Any) -> str:
        if dtype.kind == "M" or str(dtype).startswith("period"):
            return "time"
        if dtype.kind in "biuf":
            return "number"
        sample = for_tables("pandas").api.types.infer_dtype(frame[name].iloc[:1000], skipna=True)
        return {"string": "text", "categorical": "text", "date": "time"}.get(sample, "number")

    return {name: kind(name, dtype) for name, dtype in frame.dtypes.items()}
