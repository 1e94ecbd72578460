"""Times are read as they were meant, in every spelling, or the user is asked."""

import datetime as dt
import zoneinfo

import numpy as np
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

from dpsgym import read_log

DATES = {
    "%Y-%m-%d": "YMD",
    "%Y/%m/%d": "YMD",
    "%Y%m%d": "YMD",
    "%y-%m-%d": "YMD",
    "%y/%m/%d": "YMD",
    "%y%m%d": "YMD",
    "%y-%b-%d": "YMD",
    "%d.%m.%Y": "DMY",
    "%d.%m.%y": "DMY",
    "%d/%m/%Y": "DMY",
    "%d %m %Y": "DMY",
    "%d%m%y": "DMY",
    "%d-%b-%y": "DMY",
    "%d %B %Y": "DMY",
    "%a, %d %b %Y": "DMY",
    "%m/%d/%Y": "MDY",
    "%m/%d/%y": "MDY",
    "%m-%d-%Y": "MDY",
    "%A, %B %d, %Y": "MDY",
}
CLOCKS = [" %H:%M:%S", "T%H:%M:%S.%f", " %H:%M:%S,%f", " %I:%M:%S %p", ", %H:%M:%S"]
ZONES = [
    "UTC",
    "Europe/Brussels",
    "Europe/London",
    "America/Los_Angeles",
    "Australia/Lord_Howe",
    "Asia/Kolkata",
]


def seconds_read(path, stamps, title="time", **options):
    rows = "".join(f"{stamp};{k}.5\n" for k, stamp in enumerate(stamps))
    path.write_text(f"{title};T\n{rows}", encoding="utf-8")
    log = read_log(path, {"T": "T"}, **options)
    return (log.times - log.times[0]) * {
        "": 1,
        "ms": 1e-3,
        "s": 1,
        "min": 60,
        "h": 3600,
        "d": 86_400,
    }[log.time_unit]


def changes_of_the_clocks(zone, year):
    hours = dt.datetime(year, 1, 1, tzinfo=dt.UTC) + np.arange(0, 8760, 24) * dt.timedelta(hours=1)
    offsets = [hour.astimezone(zone).utcoffset() for hour in hours]
    days = [hours[k] for k in np.flatnonzero(np.diff(offsets))]
    by_hour = [day + dt.timedelta(hours=k) for day in days for k in range(25)]
    step = dt.timedelta(hours=1)
    return [
        t
        for t in by_hour
        if t.astimezone(zone).utcoffset() != (t - step).astimezone(zone).utcoffset()
    ]


@st.composite
def true_times(draw):
    """Draw a zone, and moments around a leap day, a new year, a change of the clocks or any day."""
    zone = zoneinfo.ZoneInfo(draw(st.sampled_from(ZONES)))
    year = draw(st.integers(1990, 2060))
    marks = [dt.datetime(year, month, day, tzinfo=dt.UTC) for month, day in ((3, 1), (1, 1))]
    marks.append(marks[1] + dt.timedelta(days=draw(st.integers(0, 364))))
    mark = draw(st.sampled_from(marks + 2 * changes_of_the_clocks(zone, year)))
    usual_gap = draw(st.sampled_from([7, 420, 1800, 3600, 40_000, 86_400]))
    factors = st.just(1.0) if draw(st.booleans()) else st.floats(0.2, 3)
    gaps = [
        round(usual_gap * factor) for factor in draw(st.lists(factors, min_size=3, max_size=30))
    ]
    seconds = np.cumsum([0, *gaps])
    first = mark - dt.timedelta(seconds=round(draw(st.floats(0, 1)) * seconds[-1]))
    return zone, seconds, [(first + dt.timedelta(seconds=int(s))).astimezone(zone) for s in seconds]


@settings(max_examples=400, derandomize=True, deadline=None)
@given(
    true_times(),
    st.sampled_from(sorted(DATES)),
    st.sampled_from(CLOCKS),
    st.sampled_from(["", "", " %Z", "%z", " %z"]),
    st.booleans(),
    st.booleans(),
)
def test_true_times_are_read_back_or_asked_about(
    tmp_path_factory, truth, date, clock, suffix, gives_order, is_newest_first
):
    zone, seconds, moments = truth
    spelling = date + clock + (f" {suffix.strip()}" if "%p" in clock and suffix else suffix)
    stamps = [moment.strftime(spelling) for moment in moments][:: -1 if is_newest_first else 1]
    options = {"timezone": zone.key, "date_order": DATES[date] if gives_order else None}
    path = tmp_path_factory.getbasetemp() / "times.csv"
    question = None
    try:
        assert seconds_read(path, stamps, **options).tolist() == seconds.tolist()
    except ValueError as error:
        question = str(error)
    event("asked" if question else "read")
    if question:
        # Only the order of a date's parts, or an hour that comes twice, can be in doubt.
        is_about_order = "Give date_order" in question and not gives_order
        assert is_about_order or ("showed twice" in question and not suffix), question


@pytest.mark.parametrize(
    ("title", "cells", "options"),
    [
        *(
            (title, ["0", "1"], {})
            for title in ("Time (Min)", "time_min", "t/min", "Time in minutes")
        ),
        ("ElapsedTime [Hours]", ["0", "0.0166666667"], {}),
        ("time", ["0 min", "1 min"], {}),
        ("time (mm:ss)", ["59:30", "00:30"], {}),
        ("time", ["00:00.0", "01:00.0"], {}),
        ("time", ["23:59", "00:00"], {"time_format": "%H:%M"}),
        ("time", ["11:59 PM", "12:00 AM"], {}),
        ("time", ["35:59:30", "36:00:30"], {}),
        ("Date", ["45363.993056", "45363.993750"], {"time_unit": "d"}),
        ("timestamp", ["1700000000000", "1700000060000"], {"time_unit": "ms"}),
        ("time (s)", ["1700000000", "1700000060"], {}),
        ("time (tau)", ["0", "60"], {"time_unit": "plant"}),
        ("timestamp", ["20240131235900", "20240201000000"], {}),
        ("time", ["28.02.2023 23:59:00", "01.03.2023 00:00:00"], {}),
        ("time", ["31/12 23:59", "01/01 00:00"], {}),
        ("time", ["2024-01-31 23:59:00", "2024-02-01"], {}),
        ("time", ["2024-01-31 23:59", "2024-01-31 24:00"], {}),
        ("time", ["2024-03-31 01:59 GMT+1", "2024-03-31 03:00 GMT+2"], {}),
        ("time", ["2024-031 23h59", "2024-032 00h00"], {"time_format": "%Y-%j %Hh%M"}),
    ],
)
def test_a_minute_is_a_minute_however_it_is_written(tmp_path, title, cells, options):
    assert seconds_read(tmp_path / "a.csv", cells, title, **options)[1] == pytest.approx(
        60, abs=0.1
    )


@pytest.mark.parametrize(
    ("title", "cells", "question"),
    [
        ("time", ["10:00", "10:01"], "Give time_format"),
        ("Date", ["45363.993056", "45363.993750"], "Give time_unit"),
        ("time", ["1700000000000", "1700000060000"], "Give time_unit"),
        ("time (m)", ["0", "1"], "'m', is not clear. Give time_unit"),
        ("time_mn", ["0", "1"], "Give time_unit"),
        ("time (s)", ["0 min", "1 min"], "Give time_unit"),
        ("time", ["24/02/01 23:50", "24/02/02 00:00"], "Give date_order"),
        ("time", ["28/02 23:50", "01/03 00:00"], "with their years"),
        (
            "time",
            [f"2024-03-31 {clock}" for clock in ("01:40", "01:50", "03:00", "03:10")],
            "Give timezone",
        ),
        (
            "time",
            [f"2024-10-27 {hour}:00" for hour in ("00", "01", "02", "02", "03")],
            "Give timezone",
        ),
        ("time", ["2024-10-27 02:50 CEST", "2024-10-27 02:00 CET"], "Give timezone"),
        ("time", [f"2024-01-31 10:0{k // 2}" for k in range(12)], "more digits"),
    ],
)
def test_times_that_could_mean_two_things_are_asked_about(tmp_path, title, cells, question):
    with pytest.raises(ValueError, match=question):
        seconds_read(tmp_path / "a.csv", cells, title)


def test_a_time_that_the_zone_never_had_is_refused(tmp_path):
    for stamp, message in [("03-31 02:30", "skipped"), ("07-01 02:30 EDT", "none of Europe/Paris")]:
        with pytest.raises(ValueError, match=message):
            seconds_read(tmp_path / "a.csv", [f"2024-{stamp}"] * 2, timezone="Europe/Paris")
