"""Made-up files in the layouts of public downloads, and the flags for those that say too little."""

import bz2
import gzip
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cli.containers import archive, workbook

import pyssf
from pyssf.cli.main import main

N = 36
RNG = np.random.default_rng(3)
A, B = np.round(np.c_[[310.0, 47.0]] + RNG.normal(size=(2, N)).cumsum(axis=1), 2)
MONTHS = pd.date_range("2019-01", periods=N, freq="MS")
QUARTERS = pd.date_range("2012-01", periods=N, freq="QS")
HALVES = pd.date_range("2001", periods=N, freq="6MS")
WEEKS = pd.date_range("2014-09-07", periods=N, freq="W-SUN")
DAYS = pd.date_range("2022-02-10", periods=N)
HOURS = pd.date_range("2022-02-12 18:00", periods=N, freq="h")
YEARS = pd.RangeIndex(1987, 1987 + N)
SPRING = pd.date_range("2022-03-26 12:00", periods=N, freq="h", tz="Europe/Paris")
AUTUMN = pd.date_range("2022-11-05 12:00", periods=N, freq="h", tz="America/Chicago")


def rows(form, times=MONTHS, order=1, **extra):
    """Fill a line for each time t, with the values a and b, and the row number i."""
    lines = [
        form.format(
            t=t, a=A[i], b=B[i], i=i + 1, **{name: spell(t) for name, spell in extra.items()}
        )
        for i, t in enumerate(times)
    ]
    return "\n".join(lines[::order]) + "\n"


def across(form, sep=",", times=MONTHS, **extra):
    return sep.join(rows(form, times, **extra).splitlines()) + "\n"


def commas(text):
    return re.sub(r"(\d)\.(\d\d?)(?=[;\n])", r"\1,\2", text)


def calendar(sep=",", extra=""):
    return "".join(
        f"{2019 + y}{sep}{sep.join(map(str, A[12 * y :][:12]))}{extra}\n" for y in range(3)
    )


def fraction(t):
    return t.year + (t.month - 0.5) / 12


PLAIN = "date,a\n" + rows("{t:%F},{a}")
SHEET = [["date", "a", "b"], *zip(MONTHS, A, B, strict=True)]
NAMES_OF_MONTHS = ",".join(MONTHS[:12].strftime("%b"))
# Each has its content, its times, the names of A and perhaps B, and any flags.
LAYOUTS = {
    "weights under the names": (
        "Item,Tea,Rice\nCode,0012,0340\nWeight,88123456,7123456\nPer 10000,412,33\n"
        + rows("{t:%Y%m},{a},{b}"),
        MONTHS,
        "Tea,Rice",
    ),
    "codes under the names": (
        "sasdate,P,Q\nfactors,0,1\nTransform:,5,2\n" + rows("{t.month}/1/{t.year},{a},{b}"),
        MONTHS,
        "P,Q",
    ),
    "descriptions above the names": (
        "Series Description,Short yield,Long yield\nUnit:,Percent,Percent\nMultiplier:,1,1\n"
        "Currency:,NA,NA\nTime Period,R1,R2\n" + rows("{t:%Y-%m},{a},{b}"),
        MONTHS,
        "R1,R2",
    ),
    "descriptions below the names": (
        ",Jobs,Rate\nUnit,000,Percent\nSeries Type,Trend,Trend\nFrequency,Month,Month\n"
        "Series Start,Jan-2019,Jan-2019\nNo. Obs,36,36\n" + rows("{t:%b-%Y},{a},{b}"),
        MONTHS,
        "Jobs,Rate",
    ),
    "an empty column of flags": (
        '"",KEY.1,KEY.1_FLAGS\n"",Price of lead,\nunit,EUR,\nlast update,2022-01-03 09:12:00,\n'
        + rows("{t:%Y-%m},{a},")
        + '"","Source: a made-up exchange."\n',
        MONTHS,
        "KEY.1",
    ),
    "newest first, with codes": (
        '"Libellé";"Prix";"Codes"\n"idBank";"001234567";""\n"Mise à jour";"14/01/2022 08:45";""\n'
        '"Période";"";""\n' + rows('"{t:%Y-%m}";"{a}";"A"', order=-1),
        MONTHS,
        "Prix",
    ),
    "two rows of names": (
        "Price,Close,Close\nTicker,AAA,BBB\nDate,,\n" + rows("{t:%F},{a},{b}", DAYS),
        DAYS,
        "Close/AAA,Close/BBB",
    ),
    "years and quarters among months": (
        '"Title","Tin"\n"CDID","AB12"\n"Unit","Index"\n"Release date","19-01-2022"\n'
        '"Important notes","None to speak of"\n"2019","309"\n"2020","312"\n'
        + rows('"{t.year} Q{t.quarter}","{b}"', QUARTERS[-8:])
        + rows('"{t:%Y %b}","{a}"').upper(),
        MONTHS,
        "Tin",
    ),
    "a yearly section below": (
        "These factors are made up, as is this line.\n\n,Mkt,Size\n"
        + rows("{t:%Y%m},  {a},  {b}")
        + "\n Annual Factors: January-December\n,Mkt,Size\n  2019, 3.5, 1.5\n  2020, 2.5, 1.5\n"
        + "\nCopyright 2022 nobody\n",
        MONTHS,
        "Mkt,Size",
    ),
    "periods with a yearly average": (
        "series_id   \tyear\tperiod\t  value\tfootnote_codes\n"
        + rows("CU01    \t{t.year}\tM{t:%m}\t  {a}\t")
        + "CU01    \t2019\tM13\t  311.0\t\n",
        MONTHS,
        "CU01",
    ),
    "quarters as periods": (
        "Series ID,Year,Period,Value\n" + rows("PR1,{t.year},Q0{t.quarter},{a}", QUARTERS),
        QUARTERS,
        "PR1",
    ),
    "a year and a month without names": (
        "Tabelle: 12345-0001\nPreise, Monate;;;\n;;Index;Rate\n;;2015=100;in (%)\n"
        + commas(rows("{t.year};{t:%B};{a};+{b}"))
        + "______\n© Ein Amt 2022\nStand: 19.01.2022 / 10:00:00\n",
        MONTHS,
        "Index,Rate",
    ),
    "no header, and a decimal date": (
        "# made up\n#\n" + rows("{t.year} {t.month:3}  {f:.3f}  {a:8}  {b:8}", f=fraction),
        MONTHS,
        "series1,series2",
    ),
    "parts and a decimal date": (
        "year,month,decimal date,ppm\n" + rows("{t.year},{t.month},{f:.4f},{a}", f=fraction),
        MONTHS,
        "ppm",
    ),
    "only a decimal date": (rows("{f:.3f} {a}", f=fraction), MONTHS, "series1"),
    "days without names": (rows("{t.year};{t:%m};{t:%d};{a}", DAYS), DAYS, "series1"),
    "a station's page": (
        "Somewhere\nLocation: 4509E 2072N, 63 metres amsl\nEstimates are marked with a * after "
        "the value.\n   yyyy  mm   tmax    rain\n              degC      mm\n"
        + rows("   {t.year}  {t.month:2}  {a:6}  {b:6}*")[:-1]
        + "  Provisional\n",
        MONTHS,
        "tmax,rain",
    ),
    "days of the year": (
        "-BEGIN HEADER-\nMade up\n-END HEADER-\nYEAR,DOY,T\n"
        + rows("{t.year},{t.day_of_year},{a}", DAYS),
        DAYS,
        "T",
    ),
    "short names of parts": (
        "YEAR,MO,DY,HR,T\n" + rows("{t.year},{t.month},{t.day},{t.hour},{a}", HOURS),
        HOURS,
        "T",
    ),
    "parts under other names": (
        "instant,dteday,wd,m,rentals\n" + rows("{i},{t:%F},{t.day_of_week},{t.day},{a}", DAYS),
        DAYS,
        "rentals",
    ),
    "a dotted clock": (
        "Date;Time;T;;\n" + rows("{t:%d/%m/%Y;%H.%M.%S};{a};;", HOURS) + ";;;;\n",
        HOURS,
        "T",
    ),
    "a clock in digits": ("date,time,T\n" + rows("{t:%Y%m%d,%H%M},{a}", HOURS), HOURS, "T"),
    "hours in digits, sorted by value": (
        "# ------,,\nChannel,Date + hour (YYYYMMDDHH),Users\n"
        + "".join(
            sorted(
                (
                    rows("Mail,{t:%Y%m%d%H},{a}", HOURS) + rows("Web,{t:%Y%m%d%H},{b}", HOURS)
                ).splitlines(True),
                key=lambda line: (line[0], line[15:]),
            )
        ),
        HOURS,
        "Mail,Web",
    ),
    "days in digits, in the second column": (
        "STAID,DATE,TG\n" + rows("  12,{t:%Y%m%d},{a}", DAYS),
        DAYS,
        "TG",
        "--value",
        "TG",
    ),
    "intervals, with the skipped hour": (
        '"MTU (CET/CEST)","Load"\n'
        + rows(
            '"{t:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}","{a}"',
            SPRING,
            end=lambda t: t + SPRING.freq,
        )
        + '"27.03.2022 02:00 - 27.03.2022 03:00","n/e"\n',
        SPRING,
        "Load",
        "--timezone",
        "Europe/Paris",
    ),
    **{
        f"hours by their ends, in {times[0]:%B}": (
            "Datetime,MW\n"
            + rows(
                "{end},{a}", times, end=lambda t: (t - SPRING.freq).tz_localize(None) + SPRING.freq
            ),
            times,
            "MW",
            "--timezone",
            str(times.tz),
        )
        for times in (SPRING, AUTUMN)
    },
    "a cube": (
        "DATAFLOW,LAST UPDATE,freq,unit,geo,TIME_PERIOD,OBS_VALUE,OBS_STATUS\n"
        + rows(
            "X:Y(1.0),19/03/24 23:00:00,Q,PC,AA,{t.year}-Q{t.quarter},{a},{s}",
            QUARTERS,
            s=lambda t: "AP"[t.year > 2019],
        )
        + rows("X:Y(1.0),19/03/24 23:00:00,Q,PC,BB,{t.year}-Q{t.quarter},{b},A", QUARTERS),
        QUARTERS,
        "AA,BB",
    ),
    "flags after values, years falling": (
        "unit,geo\\time\t" + "\t".join(rows("{t} ", YEARS, -1).splitlines()) + "\n"
        "PC;AA\t" + "\t".join(rows("{a} ep", YEARS, -1).splitlines()) + "\n",
        YEARS,
        "PC;AA",
    ),
    "months across, with units and footnotes": (
        '"Tea index 1 2"\n"Frequency: Monthly"\n\n"Geography","Nowhere"\n'
        + "Products,"
        + across("{t:%B %Y}")
        + ",2002=100\nGreen,"
        + across("{a}")
        + "Black,"
        + across("{b}")
        + '\nFootnotes:\n1,"Made up."\n2,"Also made up."\n',
        MONTHS,
        "Green,Black",
    ),
    "dressed years across": (
        "Country,"
        + across("{t} [YR{t}]", times=YEARS)
        + "AA,"
        + across("{a}")
        + "BB,"
        + across("..")
        + "\nLast Updated: 01/02/2024\n",
        YEARS,
        "AA",
    ),
    "months in digits across": ("sku," + across("{t:%Y%m}") + "17," + across("{a}"), MONTHS, "17"),
    "a calendar with averages": (
        f"Anomalies\nYear,{NAMES_OF_MONTHS},J-D,DJF\n" + calendar(extra=",311.5,***"),
        MONTHS,
        "value",
    ),
    "a calendar without names": (calendar("   "), MONTHS, "value"),
    "quarters as Ox writes them": (
        ",a\n" + rows("{t.year}-{t.quarter},{a}", QUARTERS),
        QUARTERS,
        "a",
    ),
    "half years": (
        "period,a\n" + rows("{t.year}-S{h},{a}", HALVES, h=lambda t: 1 + t.month // 7),
        HALVES,
        "a",
    ),
    **{
        f"{name} in {encoding}": (
            (f"{time},{name}\n" + rows("{t:%Y/%m/%d},{a}") + "2024 (c) nobody\n").encode(encoding),
            MONTHS,
            name,
        )
        for time, name, encoding in [
            ("日付", "高値", "cp932"),
            ("年月", "食料", "cp932"),
            ("날짜", "종가", "cp949"),
            ("日期", "每個月的營業額", "cp950"),
        ]
    },
    "Chinese months in GBK": (
        ("数据表\uff1a各月数据,\n时间,存款余额(亿元)\n" + rows("{t.year}年{t.month}月,{a}")).encode(
            "gbk"
        ),
        MONTHS,
        "存款余额(亿元)",
    ),
    "years over quarters": (
        "Table 1\n,"
        + across("{y}", times=QUARTERS, y=lambda t: t.year if t.quarter == 1 else "")
        + ","
        + across("Q{t.quarter}", times=QUARTERS)
        + "GDP,"
        + across("{a}"),
        QUARTERS,
        "GDP",
    ),
    "words before the dates across": (
        "region,"
        + across("People {t.year}K{t.quarter}", times=QUARTERS)
        + "North,"
        + across("{a}"),
        QUARTERS,
        "North",
    ),
    "a first column of no values": (
        "geo\t2018-12\t"
        + across("{t:%Y-%m}", "\t")
        + "AA\t:\t"
        + across("{a}", "\t")
        + "BB\t:\t"
        + across("{b}", "\t"),
        MONTHS,
        "AA,BB",
    ),
    "years beside their first quarters": (
        "Year,Quarter,a\n"
        + rows("{y},Q{t.quarter},{a}", QUARTERS, y=lambda t: t.year if t.quarter == 1 else ""),
        QUARTERS,
        "a",
    ),
    "financial years": (
        "Financial year,Month,a\n"
        + rows(
            "{y}-{z},{t:%b},{a}",
            y=lambda t: t.year - (t.month < 4),
            z=lambda t: t.year % 100 + (t.month > 3),
        ),
        MONTHS,
        "a",
    ),
    "months far from their years": (
        "time;code;label;value\n" + rows("{t.year};MONAT;{t:%B};{a}"),
        MONTHS,
        "MONAT",
        *("--id", "code"),
    ),
    "seasons of three months": (
        "SEAS  YR  ANOM\n"
        + rows("{s}  {t.year}  {a}", s=lambda t: "DJFMAMJJASONDJ"[t.month - 1 :][:3]),
        MONTHS,
        "ANOM",
    ),
    "coded periods after a counter": (
        "ID;Perioden;CPI\n" + rows("{i};{t:%YMM%m};{a}") + "37;2021JJ00;1.5\n",
        MONTHS,
        "CPI",
    ),
    "a thirteenth month": ("YYYYMM,a\n" + rows("{t:%Y%m},{a}") + "202013,3700\n", MONTHS, "a"),
    "totals among months": (PLAIN.replace("2020-01", "2019 Total,3700\n2020-01"), MONTHS, "a"),
    "October without its zero": (
        "Date,P\n" + rows("{d},{a}", d=lambda t: f"{t:%Y.%m}".rstrip("0")),
        MONTHS,
        "P",
    ),
    "American weeks": (
        "YEAR,WEEK,a\n"
        + rows(
            "{y},{w},{a}",
            WEEKS,
            y=lambda t: 2014 + (t.year > 2014),
            w=lambda t: (t.day_of_year + 10) // 7 - (t.year > 2014),
        ),
        WEEKS,
        "a",
    ),
    "a row of formats": (
        "agency\tsite_no\tdatetime\tflow\n5s\t15s\t20d\t14n\n"
        + rows("US\t0164\t{t:%F}\t{a}", DAYS),
        DAYS,
        "flow",
    ),
    "the header in a comment": (
        "# made up\n# STN,YYYYMMDD,   HH,    T\n" + rows("  260,{t:%Y%m%d},{t.hour:5},{a}", HOURS),
        HOURS,
        "T",
    ),
    "columns by number": (rows("US1,{t:%Y%m%d},{a},2400", DAYS), DAYS, "series1", "--value", "3"),
    "a calendar under its span": (
        " 2019 2021\n" + calendar("  ") + "  -99.99\n made up\n",
        MONTHS,
        "value",
    ),
    "a clock under another name": (
        "Tarih,Saat,Yuk\n" + rows("{t:%d.%m.%Y,%H:%M},{a}", HOURS + pd.Timedelta(days=1)),
        HOURS + pd.Timedelta(days=1),
        "Yuk",
    ),
    "hours under another name": (
        "Päivä,Tunti,a\n" + rows("{t:%F},{t.hour},{a}", HOURS),
        HOURS,
        "a",
    ),
    "a flag that changes once": (
        "Meter,Stamp,Energy,Billed\n"
        + rows(
            "M-17,{t:%FT%H:%M},{a},{word}", AUTUMN, word=lambda t: "Yes" if t.day == 5 else "No"
        ),
        AUTUMN,
        "M-17",
        *("--timezone", "America/Chicago"),
    ),
    "long constant numbers": (
        "Piste;Aika;a\n" + rows("640000000000012345;{t:%F};{a}"),
        MONTHS,
        "a",
    ),
    "R's names of rows": ('"Date";"a";"b"\n' + rows('"8{i}";{t:%F};{a};{b}'), MONTHS, "a,b"),
    "single blanks": ('"month" "a" "b"\n' + rows('"{t:%F}" {a} {b}'), MONTHS, "a,b"),
    "single blanks without quotes": ("month a b\n" + rows("{t:%F} {a} {b}"), MONTHS, "a,b"),
    "names that repeat in their last row": (
        "Shares,,\n,,Real\n,Real,Return\nDate,Price,Price\n" + rows("{t:%F},{a},{b}"),
        MONTHS,
        "Real Price,Real Return Price",
    ),
    "bzip2 at a low level": (bz2.compress(PLAIN.encode(), 5), MONTHS, "a"),
    "a workbook": (workbook(data=SHEET), MONTHS, "a,b"),
    "a workbook with a title, after a cover": (
        workbook(
            cover=[["Read me"], ["Made in", 2024]],
            data=[[], ["Table 1"], [], *SHEET, ["Source: none"]],
        ),
        MONTHS,
        "a,b",
    ),
    "a workbook with dates across": (workbook(data=list(zip(*SHEET, strict=True))), MONTHS, "a,b"),
    "a sheet by name": (
        workbook(both=SHEET, one=[row[:2] for row in SHEET]),
        MONTHS,
        "a",
        "--sheet",
        "one",
    ),
    "an archive": (archive(notes="made up", data=PLAIN), MONTHS, "a"),
    "a zipped workbook": (gzip.compress(workbook(data=SHEET)), MONTHS, "a,b"),
    "rows without dates": (
        "V1," + across("V{i}0") + "K1," + across("{a}") + "K2," + across("{b}"),
        pd.RangeIndex(1, N + 1),
        "K1,K2",
        "--series-in-rows",
    ),
    "rows without a header": (
        across("{a}") + across("{b}"),
        pd.RangeIndex(1, N + 1),
        "series1,series2",
        "--series-in-rows",
    ),
    "rows with unknown dates": (
        "k," + across("P{t:%y_%m}") + "K1," + across("{a}"),
        MONTHS,
        "K1",
        *("--series-in-rows", "--date-format", "P%y_%m"),
    ),
    "first lines that mislead": ('2019 2021\n5" of rain,"\n' + PLAIN, MONTHS, "a", "--skip", "2"),
    "a second table": (PLAIN + "\ndate,b\n" + rows("{t:%F},{b}"), MONTHS, "a", "--skip", "38-"),
    "a far date": (PLAIN + "9999-12-31,1\n", MONTHS, "a", "--skip", "38-38"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name):
    content, times, names, *flags = LAYOUTS[name]
    series = read(content, *flags)
    assert list(series) == names.split(",")
    for column, values in zip(series.values(), (A, B), strict=False):
        column = column.iloc[len(column) - N :] if column.iloc[:-N].isna().all() else column
        assert list(column.index) == list(times)
        assert column.tolist() == values.tolist()


def with_cells(cell, base=A):
    cells = [cell if i in (4, 9, 20) else entry for i, entry in enumerate(base)]
    return "date,a\n" + "".join(f"{t:%F},{entry}\n" for t, entry in zip(MONTHS, cells, strict=True))


@pytest.mark.parametrize(
    ("cell", "flags", "want", "note"),
    [
        ("1e20", [], np.nan, "was read as a missing value"),
        *((mark, [], np.nan, None) for mark in ["***", "---", ": c", "(NA)", "[x]", "ND", "x"]),
        ("-999", ["--missing", "none"], -999, None),
        ("-1", [], -1, "--missing -1"),
        ("-1", ["--missing", "-1"], np.nan, None),
        ("0", ["--missing", "0.0"], np.nan, None),
        ("closed", ["--missing", "closed"], np.nan, None),
        ("<1", [], 0.5, "half their bound"),
        ("<1", ["--missing", "<1"], np.nan, None),
        ("305.5 (p)", [], 305.5, "flags"),
        ("299.99", [], 299.99, None),
    ],
)
def test_marks(read, cell, flags, want, note):
    notes = []
    values = read(with_cells(cell), *flags, notes=notes)["a"]
    np.testing.assert_array_equal(values, np.where(np.isin(range(N), [4, 9, 20]), want, A))
    assert note in notes[0] if note else not notes


@pytest.mark.parametrize("mark", ["-999.99", "-99.9", "-9999", "-9.99", "99999", "9999.9", "-200"])
def test_a_number_is_a_mark_only_if_the_file_or_the_user_says_so(read, mark):
    content, is_marked = with_cells(mark), np.isin(range(N), [4, 9, 20])
    with pytest.raises(ValueError, match=f"line 6.*give --missing {mark}; .* --missing none"):
        read(content)
    assert (read(content, "--missing", "none")["a"][is_marked] == float(mark)).all()
    for told in (
        read(content, f"--missing={mark}"),
        read(f"Missing data are shown as {mark}.\n" + content),
        read(f"# missing_value: {mark}\n" + content),
        read(content + f"Note: {mark} stands for no data\n"),
    ):
        np.testing.assert_array_equal(told["a"], np.where(is_marked, np.nan, A))


def test_a_declared_mark_holds_in_all_columns_and_a_price_is_no_mark(read):
    content = "Gaps are -99.99\ndate,wide,calm\n" + rows(
        "{t:%F},{w},{c}",
        w=lambda t: -99.99 if t.month == 3 else 40 * t.month - 130,
        c=lambda t: -99.99 if t.month == 5 else 2,
    )
    assert [column.isna().sum() for column in read(content).values()] == [3, 3]
    assert (read("date,fee\n" + rows("{t:%F},-9.99"))["fee"] == -9.99).all()
    with pytest.raises(ValueError, match="--missing none"):
        read("Sales of the plan at 999\n" + with_cells(999, np.zeros(N)))


def test_zeros_that_a_status_sets_apart(read):
    def content(word, is_zero):
        return "date,a,state\n" + rows(
            "{t:%F},{cell}", cell=lambda t: f"0,{word}" if is_zero(t) else "5,ok"
        )

    assert read(content("invalid", lambda t: t.month == 2))["a"].isna().sum() == 3
    assert (read(content("closed", lambda t: t.month == 2))["a"] == 0).sum() == 3
    late = content("odottaa", lambda t: t > MONTHS[-4])
    with pytest.raises(ValueError, match="line 35.*--missing 0; .* --missing none"):
        read(late)
    assert read(late, "--missing", "0")["a"].isna().sum() == 3
    assert read(late, "--missing", "none")["a"].notna().all()


def sensors(lag=0):
    """Two readings in each minute, of three sensors that may be out of step."""
    return "Raum;Zeit;Wert\n" + "".join(
        f"{name};2023-03-07 09:{minute:02}:{lag * k:02};{level + part}\n"
        for k, (name, level) in enumerate([("oven", 180), ("room", 21), ("fridge", 4)])
        for minute in range(20)
        for part in (0.5, 1.5)
    )


@pytest.mark.parametrize("how", ["sum", "mean", "last"])
def test_the_flags_that_a_refusal_names_keep_its_series_apart(read, how):
    with pytest.raises(ValueError, match="Give --id 'Raum' --aggregate"):
        read(sensors())
    assert list(read(sensors(), "--id", "Raum", "--aggregate", how)) == [
        "oven",
        "room",
        "fridge",
    ]


def test_unlike_series_are_not_averaged_unasked(read):
    flags = "--aggregate", "mean", "--frequency", "min"
    assert [column.mean() for column in read(sensors(), *flags).values()] == [181, 22, 5]
    with pytest.raises(ValueError, match="--id 'Raum'; for the mean over all, --id none"):
        read(sensors(7), *flags)
    assert read(sensors(7), *flags, "--id", "none")["Wert"].mean() == pytest.approx(208 / 3)


def test_an_order_s_total_counts_once(read):
    lines = rows(
        "{t:%F} 10:00,{a},{item}\n{t:%F} 10:00,,Spoon",
        DAYS,
        item=lambda t: ["Mug", "Tray"][t.day % 2],
    )
    flags = "--value", "Total", "--frequency", "D", "--aggregate", "sum"
    assert read("Created,Total,Item name\n" + lines, *flags)["Total"].tolist() == A.tolist()


def test_a_day_off_joins_the_business_day_before(read):
    days = pd.bdate_range("2022-02-01", periods=N - 1).union([pd.Timestamp("2022-02-12")])
    got = read(
        "day,a\n" + rows("{t:%F} 13:{i:02},{a}", days), "--frequency", "B", "--aggregate", "last"
    )
    pd.testing.assert_series_equal(
        got["a"], pd.Series(A, days).resample("B").last(), check_names=False, check_index_type=False
    )


def test_hidden_sheets_and_merged_cells(read):
    book = openpyxl.Workbook()
    hidden, sheet = book.active, book.create_sheet("shown")
    hidden.sheet_state, book.active = "hidden", 1
    for row in SHEET * 3:
        hidden.append(row)
    head = [
        ["Table 1"],
        ["Region", "Date", "Tea", None, "Rice", None],
        [None, None, *["kg", "EUR"] * 2],
    ]
    for row in head + [
        [name if i == 0 else None, t, a, 1, b, 2]
        for name in "NS"
        for i, (t, a, b) in enumerate(SHEET[1:])
    ]:
        sheet.append(row)
    for cells in (
        "A1:F1",
        "A2:A3",
        "B2:B3",
        "C2:D2",
        "E2:F2",
        f"A4:A{N + 3}",
        f"A{N + 4}:A{2 * N + 3}",
    ):
        sheet.merge_cells(cells)
    book.save(file := io.BytesIO())
    series = read(file.getvalue(), "--value", "Rice kg")
    assert {name: column.tolist() for name, column in series.items()} == dict.fromkeys(
        "NS", B.tolist()
    )
    assert list(read(file.getvalue(), "--sheet", "1", "--skip", f"{N + 2}-")) == ["a", "b"]


def test_nines_among_their_like_are_values(read):
    for cell, base in [(99.99, B + 40), (999, A * 3), (-99, B * 9 - 450), (9.99, B / 5)]:
        assert read(with_cells(cell, base.round(2)))["a"].iloc[4] == cell


STAMPS = pd.Timestamp("2022-02-01") + pd.to_timedelta(RNG.integers(20 * 1440, size=90), "min")
SALES = pd.Series(RNG.integers(100, 9000, 90) / 100, STAMPS)[STAMPS.day != 9]
RECEIPTS = "Invoice ID,Branch,Total,Date,Time\n" + "".join(
    f"7{i}-11,{'AB'[i % 2]},{total},{t:%m/%d/%Y,%H:%M}\n"
    for i, (t, total) in enumerate(SALES.items())
)


@pytest.mark.parametrize("how", ["sum", "mean", "last"])
@pytest.mark.parametrize("step", ["D", "12h"])
def test_receipts_by_step(read, how, step):
    flags = ["--value", "Total", "--frequency", step, "--aggregate", how]
    got, want = read(RECEIPTS, *flags)["Total"], SALES.sort_index().resample(step).agg(how)
    assert list(got.index) == list(want.index)
    np.testing.assert_allclose(got, want)
    assert np.isnan(read(RECEIPTS, *flags, "--absent", "missing")["Total"]["2022-02-09":]).iloc[0]
    assert list(read(RECEIPTS, *flags, "--id", "Branch")) == ["A", "B"]


@pytest.mark.parametrize(("step", "rule"), [("M", "MS"), ("W", "W-MON"), ("W-SUN", "W-SUN")])
def test_a_part_of_a_step_has_no_sum(read, step, rule):
    days = pd.Series(1.0 + RNG.poisson(5, 140), pd.date_range("2022-01-12", periods=140), name="a")
    side = {"closed": "left", "label": "left"} if step == "W" else {}
    notes, want = [], days.resample(rule, **side).sum()
    want.iloc[[0, -1]] = [np.nan, want.iloc[-1] if step == "M" else np.nan]
    got = read(days.to_csv(), "--frequency", step, "--aggregate", "sum", notes=notes)["a"]
    assert list(got.index) == list(want.index)
    np.testing.assert_array_equal(got, want)
    assert "only a part" in notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "9999-12-31,1\n", "'9999-12-31' in line 38 lies centuries"),
        (PLAIN.replace("2019-05", "0219-05"), "line 6 lies centuries"),
        ("year,a\n" + rows("{t},{a}", YEARS).replace("1999,", "19999,"), "line 14 lies centuries"),
        (LAYOUTS["rows without dates"][0], "give --series-in-rows; if"),
        (LAYOUTS["a second table"][0], "lines 2 and 40 have the same time"),
        (
            LAYOUTS["hours by their ends, in November"][0],
            "Give --timezone, if the clocks went back",
        ),
        (with_cells("1.2 bn"), "'1.2 bn' in line 6 is not a number"),
        (
            "year  a  b\n2001  1.5  2.5\n2002       3.5\n2003  1.5  2.5\n2004  1.5  2.5",
            "line 3 has fewer cells",
        ),
        (
            "Year,Month,a\n" + rows("{y},{t.month},{a}", y=lambda t: t.year - (t.month < 4)),
            "start with month 4",
        ),
        ("n,when,a\n" + rows("{i},{t:%Y}x{t:%m},{a}"), "not a known kind of date"),
        ('{"date": [1, 2]}', "the file is JSON"),
        ("<!DOCTYPE html><p>Please log in", "a web page"),
        (workbook(data=SHEET)[:900], "damaged"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "bytes",
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "flags", "note"),
    [
        ("a\n" + rows("{a}"), [], "rows were taken as equal steps"),
        ("date,a\n" + rows("{t:%F},{a}", order=-1), ["--time", "none"], "the dates in 'date' fall"),
        ("n,a\n" + rows("{i},{a}"), [], "was taken for the time"),
        (LAYOUTS["codes under the names"][0], [], "not data: lines 2, 3"),
        (LAYOUTS["only a decimal date"][0], [], "was taken for the time"),
        (LAYOUTS["days without names"][0], [], "columns 1, 2, 3 were read as a date"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_guesses_are_told(read, content, flags, note):
    notes = []
    read(content, *flags, notes=notes)
    assert note in notes[0]


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text,
        lambda text: "Title\n\n" + text.replace("\n", "\r\n") + "Source: none\n",
        lambda text: commas(text.replace(",", ";")),
        lambda text: text.replace("\nk30,", "\n\nk30,"),
        lambda text: text.replace("\nk30,", "\n# a remark\nk30,"),
        lambda text: text.replace("\nk30,", "\n#  a, b, c\nk30,"),
        lambda text: text.replace("\nk30,2020-01-01", "\nid,date,value\nk30,2020-01-01"),
        lambda text: text.replace("\nk30,2020-01-0", "\n k30 , 2020-01-0"),
        lambda text: text.replace("k30,", '"k30",'),
    ],
)
def test_long_files_are_read_as_short_ones(read, change):
    wide = pd.DataFrame(
        RNG.integers(9999, size=(300, 60)) / 100 + 100, pd.date_range("2020", periods=300)
    )
    wide = wide.add_prefix("k").mask(RNG.random(wide.shape) < 0.01).round(2)
    text = wide.unstack().rename_axis(["id", "date"]).rename("value").to_csv(lineterminator="\n")
    np.testing.assert_array_equal(pd.DataFrame(read(change(text))), wide)
    faulty = change(re.sub("(k40,2020-03-04,).*", r"\1#REF!", text))
    line = faulty[: faulty.index("#REF!")].count("\n") + 1
    with pytest.raises(ValueError, match=f"'#REF!' in line {line} "):
        read(faulty)


def test_regressors_with_their_future(tmp_path, capsys):
    frame = pd.DataFrame({"sales": A - 2 * B, "price": B, "promo": list("abcbba") * 6}, MONTHS)
    frame.assign(sales=frame["sales"].iloc[:-3]).to_csv(path := tmp_path / "in.csv")
    model = pyssf.LocalLevel() + pyssf.Irregular() + pyssf.Regression()
    for flags, expected_model, names in [
        (["--regressor", "price", "--regressor", "promo"], pyssf.Auto(), ["price", "promo"]),
        (
            ["--model", "level", "--regressor", "price", "--plot", str(tmp_path / "f.png")],
            model,
            ["price"],
        ),
        (["--model", "LocalLevel() + Irregular() + Regression('price')"], model, ["price"]),
    ]:
        assert main(["forecast", str(path), "--steps", "3", *flags]) == 0
        table = pd.read_csv(io.StringIO(capsys.readouterr().out), parse_dates=["time"])
        want = (
            expected_model.fit(frame["sales"].iloc[:-3], frame[names])
            .forecast(3, frame[names])
            .mean
        )
        assert list(table["time"]) == list(want.index)
        np.testing.assert_allclose(table["mean"], want, 1e-8)
    assert main(["forecast", str(path), "--steps", "4", "--regressor", "price"]) == 1
    assert "go on for 3 rows" in capsys.readouterr().err


HALF_HOURS = pd.date_range("2014-01-01", periods=48 * 5, freq="30min")
LOAD = pd.Series(np.random.default_rng(0).normal(50, 5, len(HALF_HOURS)).round(2), HALF_HOURS)
MINUTES = 60 * HALF_HOURS.hour + HALF_HOURS.minute


@pytest.mark.parametrize(
    ("name", "cells"),
    [("SettlementPeriod", MINUTES // 30 + 1), ("time", MINUTES // 60 * 100 + MINUTES % 60)],
)
def test_numbered_periods_and_clocks_without_zeros_are_times_of_day(read, name, cells):
    table = pd.DataFrame({"date": HALF_HOURS.date, name: cells, "load": LOAD.to_numpy()})
    (series,) = read(table.to_csv(index=False)).values()
    assert series.to_dict() == LOAD.to_dict()


@pytest.mark.parametrize("is_hourly", [True, False])
def test_a_row_for_each_day_and_meter(read, is_hourly):
    load = LOAD[::2].shift(freq="h") if is_hourly else LOAD  # H1 ends at 1:00
    names = [f"H{h}" for h in range(1, 25)] if is_hourly else HALF_HOURS[:48].strftime("%H:%M")
    by_day = pd.DataFrame(load.to_numpy().reshape(5, -1), HALF_HOURS[::48].rename("Date"), names)
    content = pd.concat({"A": by_day, "B": by_day + 1}, names=["Meter"]).to_csv()
    found = read(content)
    assert list(found) == ["A", "B"]
    assert found["A"].to_dict() == load.to_dict()
    assert list(read(content, "--value", names[3])["A"]) == list(by_day[names[3]])


def test_a_logger_is_named_by_its_names_not_its_units(read):
    head = "TOA5,EWR,CR1000,1234,Std.32\nTIMESTAMP,RECORD,AirT\nTS,RN,degF\n,,Avg\n"
    rows = "".join(f"{time},{k},{value}\n" for k, (time, value) in enumerate(LOAD.items()))
    assert {name: y.to_dict() for name, y in read(head + rows).items()} == {"AirT": LOAD.to_dict()}


def test_unix_times_of_several_devices(read):
    seconds = (HALF_HOURS - pd.Timestamp(0)).total_seconds().astype(int)
    rows = [
        f"{t + k},{name},{k + y}\n"
        for t, y in zip(seconds, LOAD, strict=True)
        for k, name in enumerate("ab")
    ]
    content, flags = (
        "ts,device,temp\n" + "".join(rows),
        ("--frequency", "30min", "--aggregate", "mean"),
    )
    assert read(content, *flags, "--id", "device")["a"].to_dict() == LOAD.to_dict()
    read(content, *flags, notes=(notes := []))
    assert "the mean is over all values of 'device'; --id 'device' keeps them apart" in notes
