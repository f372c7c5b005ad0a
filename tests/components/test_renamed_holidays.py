"""A stored holiday keeps its effect when the package `holidays` calls it something else."""

import json
import pickle

import holidays
import numpy as np
import pandas as pd
import pytest

import pyssf
from pyssf import Holidays, Irregular, LocalLevel
from pyssf.inputs.observations import read_index
from pyssf.models.components import holiday_names
from pyssf.storage.models import read_part

DAYS = pd.date_range("2019-01-01", "2026-12-31")


@pytest.fixture
def upgrade(monkeypatch):
    """Let the package give each day another name, or none."""
    real = holidays.country_holidays

    def forget():
        for name in ("public_days", "_sources", "stored_days"):
            getattr(holiday_names, name).cache_clear()

    def rename(new_name):
        def renamed(*arguments, **options):
            calendar = real(*arguments, **options)
            for day, name in list(calendar.items()):
                dict.__delitem__(calendar, day)
                if new_name(day, name):
                    dict.__setitem__(calendar, day, new_name(day, name))
            return calendar

        monkeypatch.setattr(holidays, "country_holidays", renamed)
        forget()

    yield rename
    forget()


def days_of(part, name):
    anchor = part._anchor(read_index(DAYS, "fill")[0], len(DAYS))
    column = part._columns(anchor, np.arange(len(DAYS)), {})[:, part._keys.index((name, 0))]
    return list(DAYS[column > 0].strftime("%Y-%m-%d"))


UPGRADES = {
    "translated": lambda day, name: name if "observed" in name else name[::-1],
    "swapped": lambda day, name: {"Labor Day": "Memorial Day", "Memorial Day": "Labor Day"}.get(
        name, name
    ),
    "merged": lambda day, name: "Winter" if name in ("Christmas Day", "Veterans Day") else name,
    "dropped": lambda day, name: None if name == "Christmas Day" else name,
}


@pytest.mark.filterwarnings("ignore::pyssf.IdentificationWarning")
@pytest.mark.parametrize(
    "names", [None, ["Christmas Day", "Labor Day", "Memorial Day", "Veterans Day"]]
)
@pytest.mark.parametrize("change", UPGRADES)
def test_files_and_pickles_forecast_as_before(change, names, upgrade, tmp_path):
    past, rng = DAYS[:1500], np.random.default_rng(0)
    effects = {day: 3 * len(name) for day, name in holidays.US(years=range(2019, 2024)).items()}
    y = pd.Series([100 - effects.get(day.date(), 0) for day in past] + rng.normal(size=1500), past)
    model = LocalLevel() + Irregular() + Holidays("US", names=names, after=1)
    fit, many = model.fit(y), pyssf.fit_many(model, [y])
    (
        fit.save(tmp_path / "fit"),
        fit.save(tmp_path / "bare", data=False),
        many.save(tmp_path / "many"),
    )
    want, pickled = fit.forecast(400).mean, pickle.dumps(fit)
    upgrade(UPGRADES[change])
    loaded = [pyssf.load(tmp_path / "fit"), pyssf.load(tmp_path / "many")[0], pickle.loads(pickled)]
    for other in (*loaded, pyssf.load(tmp_path / "bare"), loaded[0].refit()):
        np.testing.assert_allclose(other.forecast(400).mean, want, rtol=1e-5)


# Names that holidays 0.50 gave, each with its day in 2025.
EARLIER = [
    ("US", "thanksgiving", "2025-11-27"),
    ("DE-BY", "whit_monday", "2025-06-09"),
    ("IT", "lunedì_dellangelo", "2025-04-21"),
    ("BR", "finados", "2025-11-02"),
    ("HK", "ching_ming_festival", "2025-04-04"),
    ("SG", "deepavali", "2025-10-20"),
    ("SE", "midsummer_eve", "2025-06-20"),
]


@pytest.mark.parametrize("others", [[], ["other_holiday"]])
@pytest.mark.parametrize(("country", "name", "day"), EARLIER)
def test_the_names_in_files_without_sample_days_find_theirs(country, name, day, others):
    record = {"type": "Holidays", "country": country, "names": [name, *others]}
    part = read_part(json.loads(json.dumps(record)))
    assert [date for date in days_of(part, name) if date.startswith("2025")] == [day]
    older = object.__new__(Holidays)
    older.__setstate__({key: value for key, value in vars(part).items() if key != "_samples"})
    assert days_of(older, name) == days_of(part, name)
