"""A long Dask DataFrame, and what each of its partitions must know of the whole."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from pyssf.families.base import read_family
from pyssf.inputs.categories import as_categories
from pyssf.inputs.model_inputs import ModelInputs
from pyssf.inputs.panels.cells import read_times
from pyssf.inputs.panels.collection import long_columns, time_codes
from pyssf.inputs.panels.form import Form
from pyssf.inputs.sizes import Covariates
from pyssf.inputs.tables import NUMBER, TEXT, TIME, Frame, for_tables, is_dask_frame, is_table

if TYPE_CHECKING:
    import pandas as pd
    from dask.dataframe import DataFrame as DaskFrame
    from dask.delayed import Delayed

IS_X = "_pyssf_is_x"  # marks the rows of a second table, of regressors


@dataclass(frozen=True)
class TableFacts:
    """The times and categories of a whole table, which one partition may not show."""

    time_column: Hashable
    written: "pd.Index | None"  # the distinct texts of the times, or None if they need no reading
    times: "pd.Index"  # the distinct times, in the order of their texts
    all_times: "pd.Index"  # rising; with zeros for absent rows, without stray ones
    last_times: "pd.Index"  # those of them that have values
    levels: "dict[Hashable, pd.CategoricalDtype]"

    def prepared(self, partition: "pd.DataFrame") -> "pd.DataFrame":
        """Read the times, and give text columns the same categories everywhere."""
        partition = partition.astype(dict.fromkeys(self.levels, object)).astype(self.levels)
        if self.written is not None:
            written = partition[self.time_column]
            times = self.times[self.written.get_indexer(cast("pd.Index", written))]
            is_unread = np.asarray(times.isna())  # such a text stays, for the log
            column = (
                np.where(is_unread, written.astype(object), times.astype(object))
                if is_unread.any()
                else times
            )
            partition[self.time_column] = column
        return partition


@dataclass(frozen=True)
class LongFrame:
    """The frame, with any second table of regressors below it."""

    frame: "DaskFrame"
    form: Form
    words: list[Hashable]  # text columns that may be categories
    has_text_times: bool
    x_columns: list[Hashable] | None = None  # the regressors in the second table
    past_has_x: bool = False  # the frame has these columns too

    @classmethod
    def of(
        cls, frame: object, model: ModelInputs, covariates: Covariates, asked: Form, family: str
    ) -> "LongFrame":
        """Find the columns. Only a frame without a column of dates is looked into."""
        table = as_dask(frame)
        kinds = Frame(table._meta).kinds
        if TIME not in kinds.values() and kinds.get(asked.columns[1]) != NUMBER:
            kinds = Frame(table.head(npartitions=-1)).kinds  # text may spell dates
        columns = long_columns(kinds, asked.columns, covariates.size(read_family(family)))
        if columns is None:
            raise ValueError(
                "a Dask DataFrame must be long; name its columns with id=, time= and value="
            )
        form = replace(asked, kind="long", backend="pandas", columns=columns)
        keys = [*form.id_columns, columns[1]]
        has_x = covariates.x is not None or needs_x(model)
        words = [name for name, kind in kinds.items() if kind == TEXT and name not in keys]
        time_dtype = table._meta[columns[1]].dtype
        has_text_times = time_dtype.kind == "O" and "period" not in str(time_dtype)
        return cls(table, form, words * has_x, has_text_times)

    def with_x(self, x: object) -> "LongFrame":
        """Put a long table of regressors below the frame, so that they are shuffled together."""
        keys = [*self.form.id_columns, self.form.columns[1]]
        if not is_long_x(x, self.form):
            return self
        x_frame, frame = as_dask(x), self.frame
        names = [name for name in x_frame.columns if name not in keys]
        marked = [frame.assign(**{IS_X: False}), x_frame.assign(**{IS_X: True})]
        both = for_tables("dask.dataframe").concat(marked)
        kinds = Frame(x_frame._meta).kinds
        words = list(dict.fromkeys([*self.words, *(name for name in names if kinds[name] == TEXT)]))
        past_has_x = set(names) <= set(frame.columns)
        return replace(self, frame=both, words=words, x_columns=names, past_has_x=past_has_x)

    def facts(self, is_update: bool = False) -> "Delayed":
        """Return the `TableFacts`, delayed. An update may have times that cannot be read."""
        import dask

        survey = _Survey(self.form, self.words * (not is_update), self.has_text_times, is_update)
        parts = map(dask.delayed(survey, pure=False), self.frame.to_delayed())
        return dask.delayed(survey.summarise, pure=False)([*parts])


def needs_x(model: ModelInputs) -> bool:
    """Whether a part of a model takes its regressors from x."""
    return any(part._origin == "x" for part, _ in model._sources(False))


def is_long_x(x: Any, form: Form) -> bool:
    """Whether regressors are a table with the ids."""
    if is_dask_frame(x):
        return set(form.id_columns) <= {*x.columns, x._meta.index.name}
    return is_table(x) and set(form.id_columns) <= set(Frame(x).kinds)


def as_dask(frame: Any) -> "DaskFrame":
    """Take a Dask or pandas DataFrame, with any named index as a column."""
    if not is_dask_frame(frame):
        if type(frame).__module__.partition(".")[0] != "pandas" or frame.ndim != 2:
            raise TypeError(f"expected a long Dask or pandas DataFrame, got {type(frame).__name__}")
        frame = for_tables("dask.dataframe").from_pandas(frame, npartitions=1, sort=False)
    name = frame._meta.index.name
    return frame if name is None else frame.reset_index(drop=name in frame.columns)


class _Survey:
    """List the distinct times and words of a partition. Dask does not look into an object."""

    __name__ = "survey"

    def __init__(
        self, form: Form, words: list[Hashable], has_text_times: bool, is_update: bool
    ) -> None:
        self.form, self.words = form, words
        self.has_text_times, self.is_update = has_text_times, is_update

    def __call__(self, partition: "pd.DataFrame") -> "list[pd.Series]":
        has_value = partition[self.form.value_columns].notna().any(axis=1)
        counts = has_value.groupby(partition[self.form.columns[1]], dropna=False).sum()
        return [counts, *(partition[name].drop_duplicates() for name in self.words)]

    def summarise(self, parts: "list[list[pd.Series]]") -> TableFacts:
        pd, name = for_tables("pandas"), self.form.columns[1]
        counts, *words = (pd.concat(pieces) for pieces in zip(*parts, strict=True))
        counts, levels = counts.groupby(level=0, dropna=False).sum(), {}
        for column, texts in zip(self.words, words, strict=True):
            values = texts.dropna().drop_duplicates().to_numpy(object)
            if texts.dtype == "category":  # the partitions agree on their categories already
                continue
            if as_categories(str(column), np.repeat(values, 2)) is not None:
                levels[column] = pd.CategoricalDtype(sorted(values))
        times = self._times(written := counts.index)
        n_values = counts.groupby(times).sum()
        all_times = n_values.index
        if self.form.absent == "zero" and not self.is_update:
            from pyssf.inputs.panels.absence import believed_times

            all_times = believed_times(all_times, n_values.to_numpy())
        last_times = all_times[n_values[all_times].to_numpy() > 0]
        text = written if self.has_text_times else None
        return TableFacts(name, text, times, all_times, last_times, levels)

    def _times(self, written: "pd.Index") -> "pd.Index":
        if not len(written):
            return written
        if not self.is_update:
            codes, distinct = time_codes(Frame(written.to_frame(index=False)), written.name)
            return distinct[codes]
        codes, distinct = read_times(written)
        times: pd.Index = for_tables("pandas").Index(
            distinct.to_series().reset_index(drop=True).reindex(codes)
        )
        return times
