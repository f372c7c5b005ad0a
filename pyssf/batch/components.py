"""The components of every series in a batch."""

from typing import Any

import numpy as np

from pyssf.batch.chosen import Chosen
from pyssf.batch.solving import Solved
from pyssf.engine.threads import in_chunks
from pyssf.inputs.numbers import Floats
from pyssf.inputs.panels.panel import spans
from pyssf.results.listing import times_at
from pyssf.system.results import Table


def list_components(
    solved: Solved | Chosen, kind: str, with_var: bool, threads: int | None
) -> Table:
    """Smooth each series on threads, and put the results end to end."""
    panel, which = solved.panel, np.flatnonzero(solved.succeeded)
    lengths = np.diff(panel.bounds)[which]

    def of_series(i: int) -> dict[str, Floats]:
        found = solved.fit(i)._state.components(kind)
        columns = {name: np.asarray(found.mean[name]) for name in found}
        return columns | {f"{name}_var": np.asarray(found.var[name]) for name in found if with_var}

    parts = in_chunks(lambda a, b, _: [*map(of_series, which[a:b])], len(which), threads, None)
    each, entries, rows = (
        [own for part in parts for own in part],
        which.repeat(lengths),
        spans(0, lengths),
    )
    times: Any = times_at([own.index for own in panel.labels], entries, rows)
    labels = panel.form.ids_at(panel.ids, entries)
    labels[panel.form.columns[1]] = rows if times is None else times
    columns = {
        name: np.concatenate(
            [own.get(name, np.zeros(n)) for own, n in zip(each, lengths, strict=True)]
        )
        for name in {name: 0 for own in each for name in own}
    }
    return panel.form.table(labels, columns)
