"""Dates mean the same in filters, in `prevalence` and in the report, however they are written."""

import json
import re
import warnings
from datetime import UTC, date, datetime, timedelta, timezone
from email.utils import format_datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dnmf
from dnmf._metadata import dates
from dnmf._metadata.column_types import STRING
from tests.support.text import documents

DAYS = [datetime(2023, 11, 3, 9, tzinfo=UTC) + timedelta(days=10 * k) for k in range(12)]
MONTHS = ["2023-11", "2023-12", "2024-01", "2024-02"]
OF_DAYS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y"),
    *("%m/%d/%y", "%d.%m.%y", "%d %b %Y", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%A, %B %d, %Y"),
    *("%Y %b %d", "%Y年%m月%d日", "%Y. %m. %d.", "%G-W%V-%u", " %Y-%m-%d "),
]
OF_TIMES = [
    *("%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S.%f", "%Y-%m-%dT%H:%M:%S%z", "%Y%m%dT%H%M%SZ"),
    *("%Y-%m-%d %H:%M:%S UTC", "%Y-%m-%d %H:%M:%S %z", "%Y:%m:%d %H:%M:%S", "%d.%m.%Y %H:%M:%S"),
    *("%m/%d/%Y %I:%M:%S %p", "%a, %d %b %Y %H:%M:%S %z", "%a, %d %b %Y %H:%M:%S GMT"),
    *("%a %b %d %H:%M:%S %z %Y", "%a %b %d %H:%M:%S %Y", "%d/%b/%Y:%H:%M:%S %z"),
    *("%a %b %d %Y %H:%M:%S GMT%z (Some Time)", "%B %d, %Y at %I:%M:%S %p"),
    "%Y-%m-%d %H:%M:%S %z UTC",
]
SPELLINGS = {
    "seconds": lambda day: int(day.timestamp()),
    "milliseconds": lambda day: 1000 * int(day.timestamp()),
    "nanoseconds": lambda day: 10**9 * int(day.timestamp()),
    "seconds with a fraction": lambda day: day.timestamp() + 0.5,
    "seconds as text": lambda day: str(int(day.timestamp())),
    "seconds and milliseconds": lambda day: int(day.timestamp()) * (1000 if day.day > 15 else 1),
    "seconds at midnight": lambda day: int(day.replace(hour=0).timestamp()),
    "eight digits": lambda day: int(f"{day:%Y%m%d}"),
    "eight digits as text": lambda day: f"{day:%Y%m%d}",
    "fourteen digits": lambda day: int(f"{day:%Y%m%d%H%M%S}"),
    "six digits": lambda day: int(f"{day:%Y%m}"),
    "month first": lambda day: f"{day.month}/{day.day}/{day.year}",
    "day first": lambda day: f"{day.day}/{day.month}/{day.year} {day.hour}:00",
    "mail": format_datetime,
    "twitter": lambda day: f"{day:%a %b %d %H:%M:%S %z %Y}",
    "months": lambda day: f"{day:%Y-%m}",
    "named months": lambda day: f"{day:%B %Y}",
    "periods": lambda day: pd.Period(day.date(), "M"),
    "several spellings": lambda day: f"{day:%d %B %Y}" if day.day > 15 else day.isoformat(),
}


def parsed(texts):
    return dates.parse(pa.array(texts, STRING))


@pytest.mark.parametrize("spelling", OF_DAYS + OF_TIMES)
def test_what_strftime_writes_is_read_as_strptime_reads_it(spelling):
    rng = np.random.default_rng(0)
    zones = [timezone(timedelta(minutes=30 * int(k))) for k in rng.integers(-23, 28, 300)]
    moments = map(datetime.fromtimestamp, rng.uniform(1e6, 2e9, 300), zones)
    texts = [moment.strftime(spelling) for moment in moments]
    wanted = [datetime.strptime(text, spelling) for text in texts]
    found = parsed(texts)
    clocks = found.month_first if spelling.startswith("%m") else found.day_first
    assert clocks.tolist() == [each.replace(tzinfo=None) for each in wanted]
    if "%z" in spelling:
        assert found.offsets.tolist() == [each.utcoffset() for each in wanted]


@pytest.mark.parametrize(
    ("text", "clock"),
    [
        ("3. März 2023", "2023-03-03"),
        ("1er août 2023", "2023-08-01"),
        ("3 de enero de 2023", "2023-01-03"),
        ("Nov. 3rd, 2023 12:30 a.m.", "2023-11-03T00:30"),
        ("26-FEB-1987 15:01:01.79", "1987-02-26T15:01:01.79"),
        ("2016-12-31T23:59:60Z", "2016-12-31T23:59:59"),
        ("2023-11-14T22:13:20.123456789", "2023-11-14T22:13:20.123456"),
        ("03-NOV-23 09.00.00.000000 PM", "2023-11-03T21:00"),
        ("03.11.2023, 09:00\u00a0Uhr", "2023-11-03T09:00"),
        ("10:45\u202fPM · May 12, 2023", "2023-05-12T22:45"),
        ("May-23", "2023-05-01"),
        ("11-2023", "2023-11-01"),
        ("2020Q3", "2020-07-01"),
        ("2020-01-06/2020-01-12", "2020-01-06"),
        *(
            (text, "NaT")
            for text in ("2023-02-30", "2024-03-01_10", "1.2.10", "23-11-03", "2012-13", "May")
        ),
        *((text, "NaT") for text in ("", "Room 2023", "2023-11-03 25:00", "2023-11-03 09:00 IST")),
    ],
)
def test_rarer_spellings_and_what_is_no_date(text, clock):
    np.testing.assert_equal(parsed([text]).day_first[0], np.datetime64(clock, "us"))


@pytest.mark.parametrize("name", SPELLINGS)
def test_filters_and_prevalence_agree(name, groups, passing):
    values = list(map(SPELLINGS[name], DAYS))
    assert groups(values, freq="M") == MONTHS
    for bound in ("2024-01-01", date(2024, 1, 1), "1 Jan 2024"):
        assert passing(values, ">=", bound) == list(range(6, 12))


@pytest.mark.parametrize("name", ["seconds", "eight digits", "month first", "twitter", "periods"])
def test_the_report_shows_them_as_time(name):
    days = [DAYS[0] + timedelta(days=3 * k) for k in range(40)]
    frame = pd.DataFrame({"text": documents(40, 0), "date": list(map(SPELLINGS[name], days))})
    page = dnmf.fit(dnmf.vectorize(frame, "V", metadata="all"), 2).report(freq="M").html
    assert '"column":"date","is_time":true' in page
    assert re.search(r'"labels":(\[.*?\])', page)[1] == json.dumps(MONTHS, separators=",:")


def test_a_number_is_a_time_only_where_that_is_plain_or_asked_for():
    seconds = 1_700_000_000 + 86_400 * np.arange(40)
    frame = pd.DataFrame({"text": documents(40, 0), "user": seconds, "created_utc": seconds})
    result = dnmf.fit(dnmf.vectorize(frame, "V", metadata="all"), 2)
    is_time = dict(re.findall(r'"column":"(\w+)","is_time":(\w+)', result.report().html))
    assert is_time == {"user": "false", "created_utc": "true"}
    assert '"is_time":true' in result.report(by="user", freq="M").html
    assert list(result.prevalence("user").index) == list(seconds)
    for numbers in (range(40), np.linspace(0, 1, 40), range(40_000, 40_040)):
        with pytest.raises(dnmf.InputError, match="is for dates"):
            result.prevalence(list(numbers), freq="M")
    assert list(
        map(str, result.prevalence(pd.Series([45233.5] * 40, name="postDate"), freq="h").index)
    ) == ["2023-11-03 12:00"]


def test_an_order_that_cannot_be_told_is_asked_for(groups, passing):
    values = ["03/11/2023", "04/11/2023", "03/12/2023"]
    for call in (lambda: groups(values, freq="M"), lambda: passing(values, ">", "2023-11-03")):
        with pytest.raises(dnmf.InputError, match=r"'03/11/2023'.*day_first"):
            call()
    with pytest.warns(UserWarning, match="day_first"):
        assert len(groups(values)) == 3
    assert passing(values, "==", "04/11/2023") == [1]
    assert groups(values, freq="M", day_first=True) == ["2023-11", "2023-12"]
    assert groups(values, freq="M", day_first=False) == ["2023-03", "2023-04"]
    assert passing(values, ">", "04/11/2023", day_first=True) == [2]
    assert passing(values, ">", "03/12/2023", day_first=False) == [1]
    assert groups(["03.11.2023", "04.12.2023"], freq="M") == ["2023-11", "2023-12"]
    with pytest.raises(dnmf.InputError, match="holds both '13/11/2023' and '11/13/2023'"):
        groups([*values, "13/11/2023", "11/13/2023"], freq="M")
    with pytest.warns(UserWarning, match="day_first=False is not applied"):
        assert groups([*values, "13/11/2023"], freq="M", day_first=False) == MONTHS[:2]


def test_the_whole_column_decides_the_order(groups):
    assert groups(["03/11/2023"] * 70_000 + ["13/11/2023"], freq="M") == ["2023-11"]
    for night, days in enumerate([["03/11/2023", "04/11/2023"], ["25/12/2023", "26/12/2023"]]):
        frame = pd.DataFrame({"text": documents(20, night), "date": days * 10})
        corpus = dnmf.vectorize(frame, "corpus", append=True, metadata="all")
    early = dnmf.fit(dnmf.prepare(corpus, filters=[("date", "<", "05/11/2023")]), 2)
    assert list(map(str, early.prevalence("date", freq="M").index)) == ["2023-11"]


def test_bounds_that_would_be_compared_as_text_are_read_or_refused(passing):
    iso = [day.date().isoformat() for day in DAYS]
    for bound in ("12/31/2023", "31.12.2023", 20231231, "2023-12-31T12:00+01:00", 1704024000):
        assert passing(iso, ">", bound) == list(range(6, 12))
    assert passing(iso, ">=", "2024") == list(range(6, 12))
    assert passing(iso, "in", ["Nov 13, 2023", "never"]) == [1]
    assert passing([*iso[:2], "never", None], "!=", "Nov 13, 2023") == [0, 2]
    for bound, message in {"01/02/2024": "day_first", "yesterday": "what is none"}.items():
        with pytest.raises(dnmf.InputError, match=message):
            passing(iso, ">", bound)
    with pytest.raises(dnmf.InputError, match="cannot read as dates"):
        passing(["3 listopada 2023", "1 stycznia 2024"], ">", "2023-12-01")
    with pytest.warns(UserWarning, match="1 values of 'x' are not dates, such as 'unknown'"):
        assert passing([*iso, "unknown", "n/a"], ">", "2024-02-15") == [11]
    assert passing(["2024-03-01_10", "2024-04-01_9"], ">", "2024-04") == [1]


def test_what_may_be_a_version_is_a_date_only_if_something_says_so(groups, passing):
    for values in (["25-10-23", "03-11-23", "15-01-24"], ["25.10.23", "3.11.23", "15.1.24"]):
        assert sorted(groups(values)) == sorted(values)
        with pytest.warns(UserWarning, match="by the alphabet"):
            passing(values, ">=", values[1])
        assert passing(values, ">=", values[1], day_first=True) == [1, 2]
        assert passing(values, ">=", "2023-11-01") == [1, 2]
        assert groups(values, freq="M") == ["2023-10", "2023-11", "2024-01"]
        assert groups(pd.Series(values, name="Datum"))[-1].startswith("2024-01-15")


@pytest.mark.filterwarnings("error::UserWarning")
def test_seasons_are_no_months(groups, passing):
    seasons = ["1999-00", "2010-11", "2011-12", "2012-13"]
    assert groups(seasons[::-1]) == seasons and passing(seasons, ">=", "2011-12") == [2, 3]


def test_placeholders_do_not_change_the_unit_of_an_epoch(groups):
    seconds = [1699002000, 1709002000] * 10
    assert groups([*seconds, -1, 0, 253402300799], freq="Y") == ["2023", "2024", "9999", "NaT"]
    assert groups([*seconds, 1000 * seconds[0], -1], freq="Y") == ["2023", "2024", "NaT"]
    days = pd.Series(pd.date_range("1965", "2020", freq="20D", unit="ms"))
    assert groups(days.astype(int), freq="M") == groups(days, freq="M")


def test_a_year_or_a_day_in_digits_is_a_date_beside_a_column_of_dates(passing):
    days = [20230512, 20240512]
    assert passing(days, ">=", 2024) == passing(days, ">=", "2024") == [1]
    V = dnmf.vectorize(
        pd.DataFrame({"text": documents(20, 0), "date": [999002000, 1709002000] * 10}),
        "V",
        metadata="all",
    )
    for bound in (2024, 20231101, 1600000000):
        assert dnmf.prepare(V, filters=[("date", ">=", bound)]).shape[0] == 10
    with pytest.warns(UserWarning, match="stands only for its beginning"):
        assert passing(days, "<=", 2024) == [0]
    years = pd.period_range("2020", periods=3, freq="Y")
    assert passing(years, ">=", years[1]) == [1, 2]


def test_periods_are_in_utc_or_the_given_zone_and_midnights_are_days(groups, passing):
    times = ["2023-12-31T23:30:00Z", "2024-01-31T22:00:00-05:00"]
    assert groups(times, freq="M") == ["2023-12", "2024-02"]
    assert groups(times, freq="M", time_zone="America/New_York") == ["2023-12", "2024-01"]
    assert groups([1704065400], freq="M", time_zone="Europe/Zurich") == ["2024-01"]
    assert groups(["2023-12-31T23:30"], freq="M", time_zone="Europe/Zurich") == ["2023-12"]
    assert passing(times, ">=", "2024-01-01") == [1]
    assert passing(times, ">=", "2024-01-01", time_zone="Europe/Zurich") == [0, 1]
    naive = ["2024-01-01 00:30", "2024-01-01 01:30"]
    assert passing(naive, ">", "2024-01-01T00:00Z", time_zone="Europe/Zurich") == [1]

    midnights = pd.Series(pd.date_range("2024-03-01", periods=2, freq="MS", tz="Europe/Zurich"))
    assert groups(midnights, freq="M") == ["2024-03", "2024-04"]
    assert groups([1698796800000], freq="M", time_zone="America/New_York") == ["2023-11"]
    for bound in ("2024-04-01", midnights[1]):
        assert passing(midnights, "==", bound) == [1]
    with pytest.raises(dnmf.InputError, match="Unknown time_zone"):
        groups(times, time_zone="Zurich")
    with pytest.raises(dnmf.InputError, match="go with filters"):
        dnmf.prepare(np.ones((2, 2)), time_zone="UTC")


def test_the_hours_around_a_change_of_the_clocks_are_those_of_pandas(groups, passing):
    for day in ("2024-03-30", "2024-10-26"):
        times = pd.Series(pd.date_range(day, periods=150, freq="23min", tz="UTC"))
        local = times.dt.tz_convert("Europe/Zurich").dt.tz_localize(None)
        wanted = sorted(set(map(str, local.dt.to_period("h"))))
        assert groups(times, freq="h", time_zone="Europe/Zurich") == wanted
        for at in (60, 75):
            found = passing(local, ">=", times[at], time_zone="Europe/Zurich")
            assert found == list(range(at, 150))


def test_bare_years_count_in_years_and_in_nothing_shorter(groups):
    values = ["2022", "2023-05-17", "2024-02-01", None]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert groups(values, freq="Y") == ["2022", "2023", "2024", "NaT"]
    with pytest.warns(UserWarning, match="such as '2022'"):
        assert groups(values, freq="M") == ["2023-05", "2024-02", "NaT"]


def test_without_freq_dates_are_in_the_order_of_time(groups):
    assert groups(["1/13/2024", "11/3/2023"]) == ["2023-11-03 00:00:00", "2024-01-13 00:00:00"]
    assert groups(["1/13/2024", "unknown", "11/3/2023"]) == ["11/3/2023", "1/13/2024", "unknown"]
    assert groups(pd.Series(pd.period_range("2020Q4", periods=2, freq="Q"))) == ["2020Q4", "2021Q1"]
    assert groups([pd.Timestamp("2024-01-05"), pd.NaT], freq="M") == ["2024-01", "NaT"]


def test_the_commands_and_the_job_take_the_settings(command):
    frame = pd.DataFrame({"text": documents(40, 0), "date": ["03/11/2023", "03/12/2023"] * 20})
    frame.to_csv("a.csv", index=False)
    command("vectorize", "a.csv", "V", "--metadata", "date")
    code, _, log = command("fit", "V", "-r", 2, "-o", "all", "--report", "a.html")
    assert code == 0 and "--day-first" in log
    by_month = "--what", "prevalence", "--by", "date", "--freq", "M"
    assert command("export", "all", *by_month)[0] == 2
    assert "2023-12,20" in command("export", "all", *by_month, "--day-first")[1]
    assert "2023-03-12" in command("topics", "all", "--prevalence", "date", "--no-day-first")[1]
    assert command("export", "all", "--time-zone", "UTC")[0] == 2

    late = "--prepare", "filters=date>2023-11-30", "--day-first"
    assert command("fit", "V", "-r", 2, "-o", "late", *late)[0] == 0
    assert "2023-12,20" in command("export", "late", *by_month)[1]  # as the filter read them
