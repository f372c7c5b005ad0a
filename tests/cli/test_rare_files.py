"""The reader's rarer rules: each has a small file that needs it."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest
from cli.containers import archive, workbook

NAN = np.nan
BERLIN = ["--timezone", "Europe/Berlin"]
SUM_BY_WEEK = ["--aggregate", "sum", "--frequency", "W"]


def lines(*rows):
    return "\n".join(rows) + "\n"


def dated(first, step, *values, zone=None):
    return dict(
        zip(pd.date_range(first, periods=len(values), freq=step, tz=zone), values, strict=True)
    )


def counted(first, *values):
    return dict(enumerate(values, first))


def parquet(**columns):
    return pd.DataFrame(columns).to_parquet()


def daily(values, days=None):
    """From Monday, 6 January 2020."""
    times = pd.date_range("2020-01-06", periods=100)[days or slice(len(values))]
    return lines("date,y", *(f"{t:%F},{value}" for t, value in zip(times, values, strict=True)))


TWO_DAYS = lines("date,y", "2020-01-13,1", "2020-01-14,2")
WANT_TWO_DAYS = {"y": dated("2020-01-13", "D", 1, 2)}
YEARS_ACROSS = lines("name,2001,2002,2003,2004", "a,1,2,3,4", "b,5,6,7,8")
READ = {
    "Excel's text cells": (
        lines("id,year,y", '"=""007""",2001,1', '"=""007""",2002,2'),
        {"007": counted(2001, 1, 2)},
    ),
    "a workbook's clock times, a little off": (
        workbook(
            data=[
                ["time", "y"],
                [dt.datetime(2020, 1, 1, 0, 59, 59, 997_000), True],
                [dt.datetime(2020, 1, 1, 2), False],
                [dt.datetime(2020, 1, 1, 3, 0, 0, 3000), 2.0],
            ]
        ),
        {"y": dated("2020-01-01 01:00", "h", 1, 0, 2)},
    ),
    "a named file of an archive": (
        archive(small=TWO_DAYS, large=daily(range(30))),
        WANT_TWO_DAYS,
        *("--sheet", "small.csv"),
    ),
    "an archive of one file": (archive(only=TWO_DAYS), WANT_TWO_DAYS),
    "Parquet's hours in a zone": (
        parquet(time=pd.date_range("2020-10-25 01:00", periods=3, freq="h", tz=BERLIN[1]), y=1.5),
        {"y": dated("2020-10-25 01:00", "h", 1.5, 1.5, 1.5, zone=BERLIN[1])},
    ),
    "Parquet's midnights in a zone": (
        parquet(date=pd.date_range("2020-03-28", periods=3, tz=BERLIN[1]), y=[1, None, 3]),
        {"y": dated("2020-03-28", "D", 1, NAN, 3)},
    ),
    "Parquet with years across": (
        pd.read_csv(io.StringIO(YEARS_ACROSS)).to_parquet(),
        {"a": counted(2001, 1, 2, 3, 4), "b": counted(2001, 5, 6, 7, 8)},
    ),
    "one of the rows": (YEARS_ACROSS, {"b": counted(2001, 5, 6, 7, 8)}, "--value", "b"),
    "rows without a header": (
        lines("a,1,2,3", "b,5,6,"),
        {"a": counted(1, 1, 2, 3), "b": counted(1, 5, 6)},
        *("--series-in-rows", "--header", "0"),
    ),
    "rows under a header of numbers": (
        lines("name,10,20,30", "a,1,2,3"),
        {"a": counted(1, 1, 2, 3)},
        *("--series-in-rows", "--header", "1"),
    ),
    "values that are like years": (
        lines(
            "t,a,b,c,d", "1,1990,2050,1870,2001", "2,1991,2051,1871,2002", "3,1992,2052,1872,2003"
        ),
        {"b": counted(1, 2050, 2051, 2052)},
        *("--value", "b"),
    ),
    "quarters across": (
        lines("year,Q1,Q2,Q3,Q4", "2019,1,2,3,4", "2020,5,6,7,"),
        {"value": dated("2019", "QS", *range(1, 8))},
    ),
    "quarters without names": (
        lines("2019,3,1.5", "2019,4,2.5", "2020,1,3.5", "2020,2,4.5"),
        {"series1": dated("2019-07", "QS", 1.5, 2.5, 3.5, 4.5)},
    ),
    "quarters after a point": (
        lines("date,y", "2019.3,1", "2019.4,2", "2020.1,3"),
        {"y": dated("2019-07", "QS", 1, 2, 3)},
    ),
    "hours as 0100": (
        lines("date,hour,y", "2020-01-01,2300,1", "2020-01-01,2400,2", "2020-01-02,0100,3"),
        {"y": dated("2020-01-01 23:00", "h", 1, 2, 3)},
    ),
    "hours as intervals": (
        lines("date,time,y", "2020-01-01,01:00-02:00,1", "2020-01-01,02:00-03:00,2"),
        {"y": dated("2020-01-01 01:00", "h", 1, 2)},
    ),
    "days whose midnight is skipped": (
        lines("date,y", "2018-11-03,1", "2018-11-04,2", "2018-11-05,3"),
        {
            "y": {
                pd.Timestamp(f"2018-11-0{day}", tz="America/Sao_Paulo"): value
                for value, day in enumerate(["3", "4 01:00", "5"], 1)
            }
        },
        *("--timezone", "America/Sao_Paulo"),
    ),
    "two values for each id": (
        lines("id,year,a,b", "x,2001,1,3", "x,2002,2,4"),
        {"x/a": counted(2001, 1, 2), "x/b": counted(2001, 3, 4)},
        *("--value", "a", "--value", "b"),
    ),
    "a value among other numbers": (
        lines("id,year,weight,value", "x,2001,0.5,3", "x,2002,0.7,4"),
        {"x": counted(2001, 3, 4)},
    ),
    "series that hardly overlap": (
        lines("id,year,y", *(f"k{i},{1900 + 2 * i + k},{k}" for i in range(20) for k in (1, 2, 3))),
        {f"k{i}": counted(1901 + 2 * i, 1, 2, 3) for i in range(20)},
    ),
    "zeros that no status sets apart": (
        lines("year,y,state", "2001,0,missing", "2002,5,missing", "2003,6,ok", "2004,0,ok"),
        {"y": counted(2001, 0, 5, 6, 0)},
    ),
    "a price index": (
        lines("index", "100.5", "101.5", "99.5"),
        {"index": counted(1, 100.5, 101.5, 99.5)},
    ),
    "a price index beside its years": (
        lines("year,index", "2001,100", "2002,101", "2003,102"),
        {"index": counted(2001, 100, 101, 102)},
    ),
    "three decimals between tabs": (
        lines("year\ty", "2001\t1.125", "2002\t2.250"),
        {"y": counted(2001, 1.125, 2.25)},
    ),
    "whole numbers that count, without names": (
        lines("1,50", "2,70", "3,60"),
        {"series1": counted(1, 50, 70, 60)},
    ),
    "the sum of a week with an empty cell": (
        daily([1, 1, "", *[1] * 11]),
        {"y": dated("2020-01-06", "7D", 6, 7)},
        *SUM_BY_WEEK,
    ),
    "the sum of a first week with few of its days": (
        daily([1] * 21, [5, 6, *range(7, 10), *range(11, 18), *range(19, 28)]),
        {"y": dated("2020-01-06", "7D", NAN, 6, 6, 7)},
        *SUM_BY_WEEK,
    ),
}


@pytest.mark.parametrize("name", READ)
def test_a_rare_file_gives_its_series(read, name):
    content, want, *flags = READ[name]
    series = read(content, *flags)
    assert list(series) == list(want)
    for got, by_time in zip(series.values(), want.values(), strict=True):
        assert list(got.index) == list(by_time)
        np.testing.assert_array_equal(got, list(by_time.values()))


REFUSED = {
    "is not text": (b"date,y\n2020-01-13,1\n\x00\x01\x02,2\n",),
    "--sheet other is not in the archive: a.csv": (archive(a=TWO_DAYS), "--sheet", "other"),
    "--sheet other is not one of the sheets: a": (workbook(a=[[1], [2]]), "--sheet", "other"),
    "--header 9 is not a line": (TWO_DAYS, "--header", "9"),
    "no rows of data": (TWO_DAYS, "--header", "3"),
    "empty, but for the lines to skip": (TWO_DAYS, "--skip", "3"),
    "no column of numbers: line 2": (lines("name,colour", "rose,red"),),
    "no column of values beside its times": (lines("date,note", "20200113,a", "20200114,b"),),
    "'<-1' in line 3 is not a number": (lines("year,y", "2001,1", "2002,<-1", "2003,3"),),
    r"'\(-2\)' in line 3 is not a number": (lines("year,y", "2001,1", "2002,(-2)", "2003,3"),),
    "line 3 has no id": (lines("id,year,y", "a,2001,1", ",2002,2", "a,2003,3"), "--id", "id"),
    "--value c is not the name of a row": (YEARS_ACROSS, "--value", "c"),
    "--series-in-rows needs columns of numbers": (lines("x,a", "y,b"), "--series-in-rows"),
    "--frequency needs dates": (lines("t,y", "1,5", "2,7", "3,6"), "--frequency", "D"),
    "--timezone needs dates": (lines("t,y", "1,5", "2,7", "3,6"), *BERLIN),
    "02:30 in line 4 is no time in Europe/Berlin": (
        lines("time,y", *(f"2020-03-29 0{h}:{m}0,1" for h in (1, 2, 3) for m in (0, 3))).replace(
            "2020-03-29 02:00,1\n", ""
        ),
        *BERLIN,
    ),
    "line 3 does not match --date-format": (
        lines("date,y", "2020_1,1", "2020_13,2"),
        *("--time", "date", "--date-format", "%Y_%m"),
    ),
    "'2020-01-' in line 5": (daily([1, 2, 3]) + "2020-01-\n",),
    "'2020 day x' in line 5": (
        lines("year,doy,y", "2020,1,1", "2020,2,2", "2020,3,3", "2020,x,4", "2020,5,5"),
    ),
    r"columns: t, c0, .*, c8, \.\.\.$": (
        lines("t," + ",".join(f"c{j}" for j in range(12)), "1" + ",5.5" * 12, "2" + ",6.5" * 12),
        *("--value", "y"),
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_rare_fault_is_named(read, message):
    with pytest.raises(ValueError, match=message):
        read(*REFUSED[message])


NOTED = {
    "some sums lack a part": (daily([1, 1, "", *[1] * 11]), *SUM_BY_WEEK),
    "steps without rows have the sum 0": (
        daily([1] * 6, [0, 0, 1, 3, 3, 4]),
        *("--aggregate", "sum", "--frequency", "D"),
    ),
    "large.csv was read, the largest of": (archive(small=TWO_DAYS, large=daily(range(30))),),
    "the sheet 'b' was read, of a, b": (workbook(a=[["words"]], b=[["y"], [1], [2]]),),
    "empty rows were left out": (lines("y", "1", "", "2", "4"),),
    "'1,125' in line 2 was read as 1.125": (lines("year;y", "2001;1,125", "2002;2,250"),),
}


@pytest.mark.parametrize("note", NOTED)
def test_a_rare_guess_is_told(read, note):
    notes = []
    read(*NOTED[note], notes=notes)
    assert any(note in told for told in notes), notes


def test_a_very_wide_file_finds_its_decimal_commas(read):
    values = np.random.default_rng(0).integers(1, 9999, (40, 3000)) / 100
    frame = pd.DataFrame(values, pd.date_range("2020", periods=40)).add_prefix("s")
    series = read(frame.to_csv(sep=";", decimal=","))
    pd.testing.assert_frame_equal(
        pd.DataFrame(series), frame, check_freq=False, check_names=False, check_index_type=False
    )


def receipts(rng, n_days, a_day):
    """Sales from 9:00, for eleven hours; on Sundays, for four."""
    times = []
    for day in pd.date_range(end="2024-03-10", periods=n_days):  # up to a Sunday
        hours = 4 if day.day_of_week == 6 and a_day > 20 else 11
        count = max(rng.poisson(a_day * hours / 11), 2)
        times += [*day + pd.to_timedelta(np.sort(9 + hours * rng.random(count)), "h")]
    return lines("time,y", *(f"{time:%F %T},1" for time in times))


@pytest.mark.parametrize(("n_days", "a_day"), [(6, 100), (10, 5)])
def test_a_short_or_sparse_file_keeps_its_whole_days(read, n_days, a_day):
    rng = np.random.default_rng(0)
    for _ in range(30):
        sums = read(receipts(rng, n_days, a_day), "--aggregate", "sum", "--frequency", "D")["y"]
        assert sums.notna().all()
