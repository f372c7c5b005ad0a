"""An adjustment's effects and tests, as tables."""

from collections.abc import Sequence

import numpy as np

from pyssf.adjust.candidate import Candidate
from pyssf.adjust.checks import Check
from pyssf.adjust.effects import label_of
from pyssf.inputs.observations import Labels
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.results.summary import Summary, coefficient_rows
from pyssf.system.results import Table
from pyssf.system.stacked import distinct


@with_pandas_lock
def _from_rows(
    names: tuple[str, ...], rows: Sequence[Sequence[object]], times: tuple[str, ...], labels: Labels
) -> Table:
    columns = {name: [row[j] for row in rows] for j, name in enumerate(names)}
    for name in times if labels.index is not None else ():
        columns[name] = list(labels.shown[columns[name]])
    return labels.listed(columns)


def coefficients(best: Candidate) -> dict[str, tuple[float, float]]:
    """Return estimates and standard errors by name."""
    if effects := best.data.effects:
        names = distinct(name for name, _ in effects.described)
        errors = np.where(np.diagonal(effects.cov) > 0, np.diagonal(effects.cov), np.inf) ** 0.5
        rows = zip(names, effects.described, effects.coefficients, errors, strict=True)
        return {
            name: (float(estimate), float(error))
            for name, (_, role), estimate, error in rows
            if role != "harmonics"
        }
    y, layout = best.data.on_scale(best.choice), best.data.description(best.choice).layout
    last = best.matrices.plan(quiet=True).track(y, len(y) - 1, len(y), ("filtered_state",), False)
    mean, sd = last["filtered_state"][0], last["filtered_state_var"][0] ** 0.5
    states = layout.coefficients if layout and best.choice.trading_day else {}
    return {name: (float(mean[j]), float(sd[j])) for name, j in states.items()}


def outliers(best: Candidate) -> Table:
    """List the outliers, and each turbulent stretch with its net move."""
    effects, rows = best.data.effects, []
    if effects:
        estimates = list(coefficients(best).values())
        estimates = estimates[len(estimates) - len(effects.terms.outliers) :]
        for (row, kind), (size, error) in zip(effects.terms.outliers, estimates, strict=True):
            rows.append((row, row, kind, size, size / error))
        moves = np.append(0, effects.turbulence)
        rows += [(a, b, "turbulent", moves[b + 1] - moves[a], np.nan) for a, b in effects.stretches]
    names = ("time", "last", "kind", "effect", "t_value")
    return _from_rows(names, sorted(rows), names[:2], best.data.labels)


def tests(checks: list[Check], labels: Labels) -> Table:
    """List the checks."""
    return _from_rows(Check._fields, checks, ("first", "last"), labels)


def summary(best: Candidate, notes: tuple[str, ...], checks: list[Check]) -> Summary:
    """Tabulate the model, its parameters, the effects and the tests."""
    data, labels, form = best.data, best.data.labels, best.choice.form

    def span(first: int, last: int) -> str:
        return " to ".join(dict.fromkeys(label_of(labels, row) for row in (first, last)))

    kind = "Additive" if form == "additive" else "Multiplicative"
    title = f"{kind} adjustment, {span(0, len(data.y) - 1)}"
    model = "Dynamic X-11 with " * (form == "dynamic")
    model += str(best.choice.model(data.period, data.seasons))
    model += "".join(
        f", and {count} fixed harmonics of {period:g}" for period, count in data.fixed_harmonics
    )
    stretches = [
        f"Turbulent: {span(*stretch)}"
        for stretch in (data.effects.stretches if data.effects else ())
    ]
    tables = [
        [
            ["parameter", "estimate"],
            *([name, f"{estimate:.4g}"] for name, estimate in best.named_params.items()),
        ],
        coefficient_rows(coefficients(best)),
        [["test of what is left", "times", "statistic", "df", "p"]],
    ]
    tables[-1] += [
        [
            check.test,
            span(check.first, check.last),
            f"{check.statistic:.1f}",
            str(check.df),
            f"{check.p_value:.3f}",
        ]
        for check in checks
    ]
    return Summary(
        "\n".join([title, model, *stretches, *notes]), [table for table in tables if table[1:]]
    )
