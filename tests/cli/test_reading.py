"""Files as people save them give the clean file's series, or a message that names the cause."""

import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest
from support import AIR

MONTHS = pd.date_range("2019-11-01", periods=26, freq="MS")
VALUES = np.round(np.exp(AIR[:26]) * 8.5 - 0.25, 2)  # on both sides of 1,000
SWAP = str.maketrans(",.", ".,")


def spelled(month, form):
    """Like strftime, which on Windows takes only what the locale can write."""
    return re.sub("%.", lambda code: month.strftime(code[0]), form)


def table(date="%Y-%m-%d", number=str, sep=",", name="sales", newline="\n", order=1):
    spell = date if callable(date) else lambda month: spelled(month, date)
    rows = [
        f"{spell(month)}{sep}{number(value)}" for month, value in zip(MONTHS, VALUES, strict=True)
    ]
    return newline.join([f"date{sep}{name}", *rows[::order], ""])


def german(value):
    return f"{value:,.2f}".translate(SWAP)


def assert_clean(series, name="sales"):
    assert list(series) == [name]
    assert list(series[name].index) == list(MONTHS)
    assert series[name].tolist() == VALUES.tolist()


CLEAN = table()
ACROSS = pd.read_csv(io.StringIO(CLEAN), index_col=0).T
CALENDAR = pd.Series(VALUES, [MONTHS.year, MONTHS.month]).unstack()
CALENDAR.columns = pd.date_range("2000", periods=12, freq="MS").strftime("%b")
SAME = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    **{
        spelling: table(spelling)
        for spelling in [
            *("%Y-%m", "%Y/%m", "%YM%m", "%m/%Y", "%m.%Y", "%Y%m", "%Y.%m", "%Y%m%d", "%Y年%m月"),
            *("%b %Y", "%B %Y", "%b-%y", "%Y %b", "%d %b %Y", '"%b %d, %Y"', "%d-%b-%y"),
            *("%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%Y/%m/%d", '"%a, %d %b %Y"'),
            *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p"),
            *("%Y%m%dT%H%M%SZ", '"%Y-%m-%dT%H:%M:%S,0000000+01:00"', "%d.%m.%Y 0.00"),
        ]
    },
    "summer time": table(lambda month: month.tz_localize("Europe/Berlin").isoformat()),
    "German months": table("%b %Y")
    .replace("Mar", "Mär")
    .replace("Oct", "Okt")
    .replace("May", "Mai"),
    "Excel's days": table(lambda month: (month - pd.Timestamp("1899-12-30")).days),
    "R's years": table(lambda month: f"{month.year + (month.month - 1) / 12:.3f}"),
    "Unix": table(lambda month: int(month.timestamp())),
    "year and month": table("%Y,%m").replace("date", "Year,Month"),
    "year and month name": table("%Y,%B").replace("date", "year,month"),
    "semicolons": table("%d.%m.%Y", german, ";", newline="\r\n"),
    "quoted decimal commas": table(number=lambda value: f'"{german(value)}"'),
    "thousands": table(number=lambda value: f'"{value:,}"'),
    "thin spaces": table(number=lambda value: german(value).replace(".", "\u202f"), sep=";"),
    "apostrophes": table(number=lambda value: f"{value:,}".replace(",", "'"), sep=";"),
    "currency": table(number=lambda value: f'"$ {value:,}"'),
    "scientific": table(number=lambda value: f"{value:.8E}"),
    "tabs": table(sep="\t").encode("utf-16"),
    "pipes": table(sep=" | "),
    "spaces": table(sep="   "),
    "old Mac": table(newline="\r"),
    "doubled returns": table(newline="\r\r\n"),
    "sep hint": "sep=;\n" + table(sep=";"),
    "newest first": table(order=-1),
    "title": "Sales, by month, in 2020\n\nExported,2022-03-04\n,\n" + CLEAN,
    "dated title": "2022-03-04\n" + CLEAN,
    "comments": "# made by hand\n" + CLEAN,
    "units": CLEAN.replace("\n", "\n,EUR\n", 1),
    "footer": CLEAN + "Total,30000\n\nSource: accounts\n",
    "empty rows and columns": "".join(f",{line},,\n,,,\n" for line in CLEAN.splitlines()),
    "row numbers": pd.read_csv(io.StringIO(CLEAN)).to_csv(),
    "remarks": CLEAN.replace("\n", ",ok\n").replace("ok", "remark", 1),
    "repeated header": CLEAN.replace("2020-06", "date,sales\n2020-06"),
    "dates across": ACROSS.to_csv(),
    "dates across, then others": ACROSS.assign(Total=30000, Note="final").to_csv(),
    "a total first": CLEAN.replace("\n", "\nTotal,30000\n", 1),
    "German parts": table("%Y;%m", sep=";").replace("date", "Jahr;Monat"),
    "parts beside the date": table("%Y-%m-%d,%Y,%m").replace("date", "date,year,month"),
    "a counting id": pd.read_csv(io.StringIO(CLEAN)).assign(id=range(101, 127)).to_csv(index=False),
    "short years first": table("%y.%m.%d"),
    "Unix, named ts": table(lambda month: int(month.timestamp())).replace("date", "ts"),
    "long": "id," + CLEAN.replace("sales", "value").replace("\n2", "\nsales,2"),
    "gzip": gzip.compress(CLEAN.encode()),
    "Parquet": pd.DataFrame({"sales": VALUES}, MONTHS).to_parquet(),
    "Parquet periods": pd.DataFrame({"month": MONTHS.to_period(), "sales": VALUES}).to_parquet(),
}


@pytest.mark.parametrize("name", SAME)
def test_the_clean_files_series(read, name):
    assert_clean(read(SAME[name]))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "München"),
        ("cp1252", "Ventes été (€)"),
        ("cp1250", "Sprzedaż Łódź"),
        ("cp1251", "Продажи в Москве"),
        ("cp932", "東京の売上"),
        ("cp949", "서울 매출"),
    ],
)
def test_code_pages_are_guessed_aloud(read, encoding, name):
    notes = []
    assert_clean(read(table(name=name).encode(encoding), notes=notes), name)
    assert "--encoding" in notes[0]


@pytest.mark.parametrize(("encoding", "name"), [("cp1252", "T °C"), ("gb18030", "北京的销售额")])
def test_one_short_name_may_mislead_that_guess_but_no_number_changes(read, encoding, name):
    content = table(name=name).encode(encoding)
    assert [column.tolist() for column in read(content).values()] == [VALUES.tolist()]
    assert_clean(read(content, "--encoding", encoding), name)


def test_utf8_is_never_guessed_at(read):
    assert_clean(read(table(name="Määrä")), "Määrä")


@pytest.mark.parametrize(
    "grid", [CALENDAR, CALENDAR.assign(Total=1), CALENDAR.reindex(range(2018, 2022)).T]
)
def test_a_calendar_is_one_series(read, grid):
    assert_clean(read(grid.to_csv()), "value")


def times(first, count, step):
    return list(pd.date_range(first, periods=count, freq=step))


AUTUMN = times(pd.Timestamp("2020-10-25 01:00", tz="Europe/Berlin"), 4, "h")
BERLIN = ["--timezone", "Europe/Berlin"]
IN_UTC = "t,2020-02-29T23:00Z,2020-03-31T22:00Z,2020-04-30T22:00Z"


@pytest.mark.parametrize(
    ("cells", "flags", "want"),
    [
        ("year;qtr,2019;4,2020;1,2020;2", [], times("2019-10", 3, "QS")),
        ("t,20194,20201,20202", [], times("2019-10", 3, "QS")),
        ("year;week,2020;52,2020;53,2021;1", [], times("2020-12-21", 3, "7D")),
        ("t,202052,202053,202101", ["--date-format", "%G%V"], times("2020-12-21", 3, "7D")),
        (
            "date;hour,2020-01-01;23,2020-01-01;24,2020-01-02;1",
            [],
            times("2020-01-01 23:00", 3, "h"),
        ),
        ("t,2000/01,2001/02,2002/03", [], [2000, 2001, 2002]),
        ("t,FY2019,FY2020,FY2021", [], [2019, 2020, 2021]),
        ("t,24-01-30,24-01-31,24-02-01", [], times("2024-01-30", 3, "D")),
        (
            "t,23-01-01,23-02-01,23-03-01",
            ["--dayfirst"],
            [pd.Timestamp(2001, m, 23) for m in (1, 2, 3)],
        ),
        (
            "t,2020-01-01 6:00,2020-01-02 6:03,2020-01-03 5:59",
            ["--frequency", "D"],
            times("2020", 3, "D"),
        ),
        (
            "t,2020-01-01 0:01,2020-01-01 0:59,2020-01-01 2:00",
            ["--frequency", "h"],
            times("2020", 3, "h"),
        ),
        ("t,2020-01-07,2020-01-13,2020-01-20", ["--frequency", "W"], times("2020-01-06", 3, "7D")),
        (IN_UTC, [*BERLIN, "--frequency", "M"], times("2020-03", 3, "MS")),
        ("t," + ",".join(f"{t:%F %R}" for t in AUTUMN), BERLIN, AUTUMN),
        ("t," + ",".join(f"{t:%F %R}" for t in AUTUMN[::-1]), BERLIN, AUTUMN[::-1]),
    ],
)
def test_each_row_gets_its_time(read, cells, flags, want):
    header, *rows = cells.split(",")
    content = "\n".join([f"{header};y", *(f"{row};{i}.5" for i, row in enumerate(rows))])
    assert list(read(content, *flags)["y"].sort_values().index) == want


def test_midnights_of_another_zone_need_its_name(read):
    with pytest.raises(ValueError, match="--timezone"):
        read(IN_UTC.replace("t,", "t;y\n").replace(",", ";1\n") + ";1", "--frequency", "M")


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN.replace("2021-12", "2031-12"), "no values between 2021-11-01 and 2031-12-01"),
        ("t,shift,v\n1,1,1.5\n1,2,2.5\n2,1,3.5\n2,2,4.5", "each value of 'shift' was taken"),
        ("d,y\n2020-10-25T02:00+01:00,1\n2020-10-25T02:00+02:00,3", "in UTC"),
    ],
)
def test_what_may_surprise_is_noted(read, content, note):
    notes = []
    read(content, notes=notes)
    assert note in notes[0]


@pytest.mark.parametrize("spelling", ["{0}Q{1}", "{0}-q{1}", "Q{1} {0}", "{1}Q{0}"])
def test_quarters(read, spelling):
    rows = [f"{spelling.format(2020 + t // 4, t % 4 + 1)},{t}" for t in range(6)]
    times = read("\n".join(rows))["series1"].index
    assert list(times) == list(pd.date_range("2020", periods=6, freq="QS"))


def test_long_tables(read):
    rows = [
        f"2020-0{t},{store},{item},{t * store},9.5"
        for t in (3, 1, 2)
        for store in (7, 8)
        for item in "ab"
    ]
    content = "\n".join(["month,store_id,item,units,price", *rows])
    series = read(content, "--value", "units")
    assert list(series) == ["7/a", "7/b", "8/a", "8/b"]
    assert series["8/a"].tolist() == [8, 16, 24]
    with pytest.raises(ValueError, match="units, price; choose with --value"):
        read(content)
    assert list(read("t,shop,v\n1,007,1.5\n1,008,2.5\n2,007,3.5\n2,008,4.5")) == ["007", "008"]


@pytest.mark.parametrize(
    ("content", "flags", "want"),
    [
        ("1\n2\n4", [], [1, 2, 4]),
        ('y\n1\n""\nNA\n\n4', [], [1, np.nan, np.nan, 4]),
        ("y\n(1,200.5)\n\u22122\n3-\n+4", ["--delimiter", "tab"], [-1200.5, -2, -3, 4]),
        ("y\n1 200\n3 400\n5 600", [], [1200, 3400, 5600]),
        ("y\n1,5\n2,25\n3", ["--decimal", ","], [1.5, 2.25, 3]),
        ("year;y\n2001;1.120\n2002;963\n2003;1.210", [], [1120, 963, 1210]),
        ("year;y\n2001;1,125\n2002;2,250", [], [1.125, 2.25]),
        ("year;y\n2001;1.125\n2002;2.250", ["--decimal", ","], [1125, 2250]),
        ("year,y\n2001,1.125\n2002,2.250", [], [1.125, 2.25]),
        ('year,y\n2001,"1,125"\n2002,950', [], [1125, 950]),
        ("year,y\n2001,5%\n2002,7.5 %", [], [5, 7.5]),
        ("d,y\n01/03/2020,2\n02/01/2020,1", ["--dayfirst"], [1, 2]),
        ("d,y\n01/03/2020,2\n02/01/2020,1", ["--monthfirst"], [2, 1]),
        ("d,y\n2020-01-17,1\n2020-03-02,3", ["--frequency", "M"], [1, np.nan, 3]),
        ("d,y\n2020-01-03,1\n2020-01-07,3", ["--frequency", "B"], [1, np.nan, 3]),
        ("d,y\n2020_2,1\n2020_1,3", ["--time", "d", "--date-format", "%Y_%m"], [3, 1]),
        ("d,y\n2020-03,1\n2020-01,3", ["--time", "none"], [1, 3]),
        ("Date,Time,y\n2020-01-01,23:00,1\n2020-01-01,22:00,3", [], [3, 1]),
        ("d,y\n2020-10-25T02:00+01:00,1\n2020-10-25T02:00+02:00,3", [], [3, 1]),
        ("7\n1\n2", ["--header", "1"], [1, 2]),
    ],
)
def test_values_and_flags(read, content, flags, want):
    (series,) = read(content, *flags).values()
    np.testing.assert_array_equal(series, want)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("d,y\n01/02/2020,1\n01/03/2020,2\n01/04/2020,3", "line 2.*--dayfirst or --monthfirst"),
        ("d,y\n23-01-01,1\n23-02-01,2\n23-03-01,3", "the year first.*--date-format"),
        ("d,y\nJan 30,1\nJan 31,2\nFeb 01,3", "a year or in a day"),
        (table("%b %Y").replace("Nov 2019", "Nov 2019?"), "'Nov 2019.' in line 2 is not a date"),
        (CLEAN.replace("2019-11-01", "latest"), "'latest' in line 2 is not a date"),
        (table("%b %Y").replace("date,sales\nNov 2019", "Nov 2019?"), "in line 1 is not a date"),
        (ACROSS.to_csv().replace("2021-12-01", "2021-12?"), "'2021-12.' in line 1 is not a date"),
        (ACROSS.to_csv().replace("2019-11-01", "2019-11?"), "'2019-11.' in line 1 is not a date"),
        (CALENDAR.iloc[:, np.r_[3:12, :3]].to_csv(), "starts with Apr"),
        ("t,a,b\n1,1,5\n2,1,6\n3,2,7\n3,1,8\n4,2,9", "lines 4 and 5 have the same time"),
        ("d,y\n13/01/2020,1\n01/14/2020,2", "line 3 is no real date"),
        (CLEAN.replace("2020-02-01", "2020-02-30"), "'2020-02-30' in line 5"),
        (CLEAN.replace("2019-11-01", "2019-11-0x"), "'2019-11-0x' in line 2 is not a date"),
        (CLEAN.replace("2021-12-01", "2021-13"), "'2021-13' in line 27"),
        (CLEAN.replace("2020-02-01", ""), "in line 5 is not a date"),
        (CLEAN.replace("2020-02", "2020-01"), "lines 4 and 5 have the same time.*--aggregate"),
        (CLEAN.replace("951.75", "n.v."), "'n.v.' in line 2 is not a number"),
        (CLEAN.replace("951.75", '"951,75"'), "both decimal points.*--decimal"),
        (table(number=lambda value: f"{value:,}"), "line 3 has more cells than the header"),
        (table(number=lambda value: str(value).translate(SWAP)), "more cells than the header"),
        ("y\n1,5\n2,25\n7,1", "could be two whole numbers|more cells"),
        ("11,5\n2,25\n7,1", "could be two whole numbers"),
        ("year;y\n2001;1.125\n2002;2.250", "decimal mark or a thousands separator"),
        ('year,y\n2001,"1,659"\n2002,"1,712"', "decimal mark or a thousands separator"),
        ("year,y\n2001,5%\n2002,0.07", "percentages"),
        ("date,y,y\n2020-01,1,2", "two series are named 'y'"),
        ("from,to,y\n2020-01,2020-02,1\n2020-02,2020-03,2", "name one with --time"),
        ("when,y\nFY20 P2,1\nFY20 P1,2\nFY20 P3,2", "--date-format"),
        (CLEAN.replace("951.75", '"951.75'), "unclosed quote"),
        ("", "empty"),
        ("date,sales\n", "no rows of data"),
        (b"PK\x03\x04", "damaged workbook or zip"),
        (b"PAR1 cut short", "Parquet file is damaged"),
        (gzip.compress(CLEAN.encode())[:50], "damaged gzip"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
