"""The store: a model, the data of its series, their members, and where each member's filter is."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pyssf._core.kernel import LIKELIHOOD
from pyssf.engine.events import Events, Strays
from pyssf.engine.log import LEFT_OUT, Log
from pyssf.engine.members import Members
from pyssf.engine.states import States
from pyssf.engine.transforms import Records
from pyssf.engine.troubles import counted
from pyssf.estimation.specification import Specification
from pyssf.inputs.model_inputs import SeriesReader
from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.inputs.panels.catalog import Catalog, concat_by_series, take_by_series
from pyssf.inputs.panels.history import History
from pyssf.inputs.panels.rejections import Rejection
from pyssf.results.member_fit import MemberFit
from pyssf.system.reader import SystemReader


def likelihoods_of(reports: Records) -> Records:
    """Keep the fields of LIKELIHOOD in the reports of a search."""
    likelihoods = np.empty(len(reports), LIKELIHOOD)
    for name in LIKELIHOOD.names or ():
        likelihoods[name] = reports[name]
    return likelihoods


@dataclass(eq=False)  # a frozen one is slow to make
class Ensemble:
    """k fitted series; a single fit has one. No result that it gives ever changes.

    `states` and `member_fits` are only work that has been done: they may be filled in later.
    """

    model: Specification
    history: History
    members: Members
    likelihoods: Records  # of LIKELIHOOD: that of each series' lead, over all its rows
    failures: dict[int, str]  # why a series has no fit
    log: Log = Log()  # noqa: RUF009
    has_logs: Marks | None = None  # by series: whether its members in logs count; None if all do
    states: States | None = None
    member_fits: dict[int, MemberFit] = field(default_factory=dict)

    def but(self, **changes: object) -> "Ensemble":
        """Return a copy with other values for some fields."""
        copy = object.__new__(Ensemble)
        copy.__dict__ = {**self.__dict__, "member_fits": {}, **changes}
        return copy

    def __getstate__(self) -> dict[str, object]:
        return vars(self.but())

    @property
    def catalog(self) -> Catalog:
        """The ids, axes and designs."""
        return self.history.catalog

    @property
    def lengths(self) -> Ints:
        """The number of rows in each series."""
        return self.history.rows.lengths

    @property
    def has_fit(self) -> Marks:
        """Which series have a fit."""
        return self.members.has_fit

    @property
    def is_linear(self) -> bool:
        """Whether each series has one Gaussian model."""
        return not (self.members.is_average or self.catalog.observations.family)

    @property
    def reader(self) -> SeriesReader:
        """What the model asks of new values."""
        if self.model._calls_user_code:
            for candidate, _ in self.members.groups[:1]:
                return SystemReader(candidate.description.draft.skeleton)
        return self.model._reader()

    def failures_by_id(self) -> dict[Hashable, str]:
        """Return why some series have no fit."""
        return {self.catalog.ids[i]: why for i, why in sorted(self.failures.items())}

    def with_rejections(self, rejections: Sequence[Rejection]) -> "Ensemble":
        """Log rows that were set aside, for their series or as strays."""
        if not rejections:
            return self
        pairs = [(self.catalog.ids.position(row.id), row) for row in rejections]
        known = [(i, row) for i, row in pairs if i is not None]
        events = Events.of_rejections([i for i, _ in known], [row for _, row in known])
        counts = Counter(i for i, _ in known)
        log = self.log._replace(
            rejected={
                i: f"{LEFT_OUT} in {counted(counts[i], 'row')}: {row.reason}"
                for i, row in known[::-1]
            },
            events=self.log.events.with_rejections(events),
            strays=self.log.strays.joined(Strays.of([row for i, row in pairs if i is None])),
        )
        return self.but(log=log)

    def weights(self) -> Floats:
        """Return the current weights. Members in logs have none while a value has no log."""
        members = self.members
        if self.has_logs is None:
            return members.weight
        weights = members.weight * (self.has_logs[members.series] | ~members.in_logs)
        totals = np.bincount(members.series, weights)[members.series]
        return np.asarray(weights / np.where((abs(totals - 1) < 1e-12) | (totals == 0), 1, totals))

    def leads(self) -> Ints:
        """Return the position of each series' heaviest member, or -1."""
        members, leads = self.members, np.full(len(self.lengths), -1)
        active = np.flatnonzero((self.weights() > 0) & members.has_fit[members.series])[::-1]
        leads[members.series[active]] = active  # the last write, which is the first member, stays
        return leads

    def current_states(self) -> States:
        """Return the states as they are, or else those before any row."""
        return self.states or States.at_start(self.members, len(self.catalog.design.is_given))

    def take(self, which: Ints) -> "Ensemble":
        """Keep some series, in this order."""
        return Ensemble(
            self.model,
            self.history.take(which),
            self.members.take(which),
            self.likelihoods[which],
            take_by_series(self.failures, which),
            self.log.take(which),
            None if self.has_logs is None else self.has_logs[which],
            self.states and self.states.take(which, self.members.of_series(which)),
        )

    @staticmethod
    def concat(parts: Sequence["Ensemble"]) -> "Ensemble":
        """Put series end to end. They must have the same model and columns."""
        counts = [len(part.lengths) for part in parts]
        has_logs = [
            np.ones(len(p.lengths), bool) if p.has_logs is None else p.has_logs for p in parts
        ]
        has_states = any(part.states for part in parts)
        return Ensemble(
            parts[0].model,
            History.concat([part.history for part in parts]),
            Members.concat([part.members for part in parts]),
            np.concatenate([part.likelihoods for part in parts]),
            concat_by_series([(part.failures, n) for part, n in zip(parts, counts, strict=True)]),
            Log.concat([part.log for part in parts], counts),
            None if all(part.has_logs is None for part in parts) else np.concatenate(has_logs),
            States.concat([part.current_states() for part in parts]) if has_states else None,
        )

    def merged(self, other: "Ensemble") -> "Ensemble":
        """Add series, or put them in the place of those with their ids."""
        count, matches = len(self.lengths), map(self.catalog.ids.position, other.catalog.ids)
        positions = np.array([-1 if i is None else i for i in matches])
        if not len(positions):
            return self
        both = Ensemble.concat([self, other])
        if (positions < 0).all():
            return both
        order = np.arange(count)
        order[positions[positions >= 0]] = count + np.flatnonzero(positions >= 0)
        return both.take(np.append(order, count + np.flatnonzero(positions < 0)))
