"""A long Dask DataFrame, and what each of its partitions must know of the whole."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyssf.families.base import read_family
from pyssf.inputs.categories import as_categories
from pyssf.inputs.model_inputs import ModelInputs
from pyssf.inputs.panels.collection import long_columns, time_codes
from pyssf.inputs.panels.form import Form
from pyssf.inputs.sizes import Covariates
from pyssf.inputs.tables import NUMBER, TEXT, TIME, Frame, for_tables, is_dask_frame, is_table

IS_X = "_pyssf_is_x"  # marks the rows of a second table, of regressors


@dataclass(frozen=True)
class TableFacts:
    """A partition alone may not show what its text means, or when the table ends."""

    time_column: Any
    written: Any  # the distinct texts of the times, or None if they need no reading
    times: Any  # in that order
    last_times: Any  # those that have values, rising
    levels: dict[Any, Any]

    def prepared(self, partition: Any) -> Any:
        """Read the times, and give columns of words the same categories everywhere."""
        partition = partition.astype(dict.fromkeys(self.levels, object)).astype(self.levels)
        if self.written is not None:
            at = self.written.get_indexer(partition[self.time_column])
            partition[self.time_column] = self.times[at]
        return partition


@dataclass(frozen=True)
class LongFrame:
    """The frame, with any second table of regressors below it."""

    frame: Any
    form: Form
    words: list[Any]  # columns that may be categories
    has_text_times: bool
    x_columns: list[Any] | None = None  # those of the second table
    past_has_x: bool = False  # the frame has them too

    @classmethod
    def of(
        cls, frame: Any, model: ModelInputs, given: Covariates, asked: Form, family: str
    ) -> "LongFrame":
        """Find the columns. Only a frame without a column of dates is looked into."""
        frame = as_dask(frame)
        kinds = Frame(frame._meta).kinds
        if (
            TIME not in kinds.values() and kinds.get(asked.columns[1]) != NUMBER
        ):  # text may spell dates
            kinds = Frame(frame.head(npartitions=-1)).kinds
        found = long_columns(kinds, asked.columns, given.size(read_family(family)))
        if found is None:
            raise ValueError(
                "a Dask DataFrame must be long; name its columns with id=, time= and value="
            )
        form = replace(asked, kind="long", backend="pandas", columns=found)
        taken = [*form.id_columns, found[1]]
        has_x = given.x is not None or any(own._origin == "x" for own, _ in model._sources(False))
        words = [name for name, kind in kinds.items() if kind == TEXT and name not in taken]
        is_text = frame._meta[found[1]].dtype.kind == "O" and "period" not in str(
            frame._meta[found[1]].dtype
        )
        return cls(frame, form, words * has_x, is_text)

    def with_x(self, x: Any) -> "LongFrame":
        """Put a long table of regressors below the frame, so that they are shuffled together."""
        taken = [*self.form.id_columns, self.form.columns[1]]
        if not is_long_x(x, self.form):
            return self
        x, frame = as_dask(x), self.frame
        names = [name for name in x.columns if name not in taken]
        both = for_tables("dask.dataframe").concat(
            [frame.assign(**{IS_X: False}), x.assign(**{IS_X: True})]
        )
        kinds = Frame(x._meta).kinds
        words = list(dict.fromkeys([*self.words, *(own for own in names if kinds[own] == TEXT)]))
        past_has_x = set(names) <= set(frame.columns)
        return replace(self, frame=both, words=words, x_columns=names, past_has_x=past_has_x)

    def facts(self) -> Any:
        """Return the `TableFacts`, delayed."""
        import dask

        survey = _Survey(self.form, self.words, self.has_text_times)
        parts = map(dask.delayed(survey, pure=False), self.frame.to_delayed())
        return dask.delayed(survey.summarise, pure=False)([*parts])


def is_long_x(x: Any, form: Form) -> bool:
    """Whether regressors are a table with the ids."""
    if is_dask_frame(x):
        return set(form.id_columns) <= {*x.columns, x._meta.index.name}
    return is_table(x) and set(form.id_columns) <= set(Frame(x).kinds)


def as_dask(frame: Any) -> Any:
    """Take a Dask or pandas DataFrame, with any named index as a column."""
    if not is_dask_frame(frame):
        if type(frame).__module__.partition(".")[0] != "pandas" or frame.ndim != 2:
            raise TypeError(f"expected a long Dask or pandas DataFrame, got {type(frame).__name__}")
        frame = for_tables("dask.dataframe").from_pandas(frame, npartitions=1, sort=False)
    name = frame._meta.index.name
    return frame if name is None else frame.reset_index(drop=name in frame.columns)


def value_columns(form: Form) -> list[Any]:
    """Return the one, or those of joint series."""
    return form.columns[2] if isinstance(form.columns[2], list) else [form.columns[2]]


class _Survey:
    """List the distinct times and words of a partition. Dask does not look into an object."""

    __name__ = "survey"

    def __init__(self, form: Form, words: list[Any], has_text_times: bool) -> None:
        self.form, self.words, self.has_text_times = form, words, has_text_times

    def __call__(self, partition: Any) -> list[Any]:
        times = partition[self.form.columns[1]]
        valued = times[partition[value_columns(self.form)].notna().any(axis=1).to_numpy()]
        return [own.drop_duplicates() for own in (times, valued, *map(partition.get, self.words))]

    def summarise(self, parts: list[list[Any]]) -> TableFacts:
        pd, name = for_tables("pandas"), self.form.columns[1]
        written, valued, *words = (
            pd.concat(own).drop_duplicates() for own in zip(*parts, strict=True)
        )
        times = written = pd.Index(written)
        if len(written):
            when, distinct = time_codes(Frame(written.to_frame(index=False)), name)
            times = distinct[when]
        levels = {}
        for column, own in zip(self.words, words, strict=True):
            values = own.dropna().to_numpy(object)
            # Partitions that agree on their categories are joined with them.
            if own.dtype != "category" and as_categories(column, np.repeat(values, 2)) is not None:
                levels[column] = pd.CategoricalDtype(sorted(values))
        last_times = times[written.isin(valued)].unique().dropna().sort_values()
        return TableFacts(name, written if self.has_text_times else None, times, last_times, levels)
