"""A log as people save it reads like the clean one, or the message names the cause."""

import datetime as dt

import numpy as np
import openpyxl
import pytest

import dpsgym
from dpsgym import Field, Log, read_log
from dpsgym.logs import reading, tables
from tests.helpers.paths import PIPE_COLUMNS, PIPE_LOGS

COLUMNS = {"u": "Débit", "y": "outlet"}
TIMES = [0, 60, 150, 86_400]
U = [1.5, 1234.5, -2, 0.25]
Y = [20.1, np.nan, 20.3, 20.4]
CLEAN = "time,Débit,outlet\n0,1.5,20.1\n60,1234.5,\n150,-2,20.3\n86400,0.25,20.4\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
MOMENTS = [dt.datetime(2024, 1, 31, 23, 59) + dt.timedelta(seconds=time) for time in TIMES]


@pytest.fixture
def read(tmp_path):
    def written(text, encoding="utf-8", **keywords):
        (tmp_path / "log.csv").write_bytes(text.encode(encoding))
        return read_log(tmp_path / "log.csv", COLUMNS, **keywords)

    return written


def assert_clean(log):
    np.testing.assert_allclose([log.times, *log.columns.values()], [TIMES, U, Y], atol=1e-6)


def stamped(texts):
    return HEADER + "".join(
        f'"{t}",{row.partition(",")[2]}' for t, row in zip(texts, ROWS, strict=True)
    )


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",\n", ",Bad\n").replace(",", "   "),
        EUROPEAN,
        "sep=;\n" + EUROPEAN.replace("1234", "1.234"),
        EUROPEAN.replace("1234", "1\u202f234").replace("-2", "−2"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("1234.5", "1.2345E+03"),
        "Pipe 3, exported on 1 May; shift B\n\n" + CLEAN + "\n,,\nEnd of report\n",
        HEADER + "s,m3/h,°C\n" + "".join(ROWS),
        "# Time (s), DÉBIT [kg/s] ,outlet,\n" + "".join(ROWS),
        *(
            CLEAN.replace(",\n", f",{word}\n")
            for word in ("Bad", "#DIV/0!", "NaN", "-", "I/O Timeout")
        ),
        HEADER + "".join(ROWS[::-1]),
        HEADER + "".join([*ROWS[:2], HEADER, *ROWS[1:]]),
        CLEAN.replace("20.1", "20.1 °C").replace("20.3", "20.3 °C").replace("20.4", "20.4°C"),
    ],
)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, text):
    assert_clean(read(text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_usual_encodings_are_read(read, encoding):
    assert_clean(read(EUROPEAN, encoding))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%dT%H:%M:%S+05:30",
        "%Y%m%dT%H%M%S",
        "%Y/%m/%d %H:%M:%S",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d/%m/%y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%y %H:%M:%S",
        "%A, %B %d, %Y %I:%M:%S %p",
        "%a %b %d %H:%M:%S CET %Y",
    ],
)
def test_timestamps_in_any_usual_spelling_become_seconds(read, spelling):
    log = read(stamped(moment.strftime(spelling) for moment in MOMENTS))
    assert_clean(log)
    assert log.time_unit == "s"


def test_a_date_and_a_clock_may_be_two_columns_and_a_clock_may_pass_midnight(read):
    text = stamped(moment.strftime('%d.%m.%Y","%H:%M:%S') for moment in MOMENTS)
    assert_clean(read("Day," + text, time=["Day", "time"]))
    assert_clean(read("Date," + text))
    clocks = read(stamped(["23:59", "00:00", "00:01:30", "01:00"]))
    assert clocks.times.tolist() == [0, 60, 150, 3660]
    assert_clean(read(stamped(["0:00:00", "0:01:00", "0:02:30", "24:00:00"])))


def test_dates_that_can_be_read_two_ways_are_asked_about(read):
    text = stamped(
        ["01/02/2024 23:59", "02/02/2024 00:00", "02/02/2024 00:01:30", "02/02/2024 23:59"]
    )
    with pytest.raises(ValueError, match=r"Row 3 .* two ways. Give date_order"):
        read(text)
    assert_clean(read(text, date_order="DMY"))
    assert read(text, date_order="MDY").times[1] == 30 * 86_400 + 60


def test_a_change_of_the_clocks_is_asked_about_and_then_undone(read):
    text = stamped(f"2024-10-27 {clock}" for clock in ("02:58", "02:59", "02:00:30", "03:00"))
    with pytest.raises(ValueError, match=r"Row 4 .* give timezone"):
        read(text)
    assert read(text, timezone="Europe/Brussels").times.tolist() == [0, 60, 150, 3720]
    spring = stamped(
        f"2024-03-31 {clock}"
        for clock in ("01:59+01:00", "03:00+02:00", "03:01+02:00", "03:02+02:00")
    )
    assert read(spring).times.tolist() == [0, 60, 120, 180]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("outlet", "outlit"), "Did you mean 'outlit'"),
        (CLEAN.replace("time", "index"), "Give time"),
        (CLEAN.replace("time,", "time,outlet,"), "Two columns are named 'outlet'"),
        (CLEAN.replace(".", ","), "Row 2 has 5 cells"),
        (CLEAN.replace("-2", "<0.1"), "Row 4 has '<0.1' under 'Débit'"),
        (CLEAN.replace("20.3", "293.4 K"), "Row 4 .* unit"),
        (CLEAN.replace("150,", "30,"), "Row 4 .* out of order"),
        (CLEAN.replace("150,", "60,"), "Row 4 .* that of the row before"),
        (CLEAN + "Mean,3,20\n", "Row 6 has 'Mean' .* no time"),
        (EUROPEAN.replace("20,3", "20.3"), "Use one mark"),
        ("time;Débit;outlet\n0;1,245;3\n1;2;4\n", "Row 2 .* decimals or thousands"),
        (stamped(["2024-01-01", "2024-01-02", "2024-02-30", "2024-03-01"]), "Row 4 .* no date"),
        (HEADER, "No row"),
        ("", "Unknown column"),
        (CLEAN.replace("20.", "x"), "y has no number"),
    ],
)
def test_what_cannot_be_read_names_its_row_and_cause(read, text, message):
    with pytest.raises(ValueError, match=f"log.csv: .*{message}"):
        read(text)


def test_a_number_that_stands_for_no_reading_can_be_named(read):
    assert_clean(read(CLEAN.replace(",\n", ",-9999\n"), missing=[-9999]))


def test_a_spreadsheet_reads_like_the_clean_file(tmp_path):
    book = openpyxl.Workbook()
    path = tmp_path / "log.xlsx"
    book.active.append(["Notes"])
    sheet = book.create_sheet("run")
    for row in [["Pipe 3"], [], [None, "Time", "Débit", "outlet"], [None, None, "kg/s", "°C"]]:
        sheet.append(row)
    for moment, u, y in zip(MOMENTS, U, Y, strict=True):
        sheet.append([None, moment, u, "Bad" if np.isnan(y) else y])
    book.save(path)
    assert_clean(read_log(path, COLUMNS))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ValueError, match="Give sheet: run, run Copy"):
        read_log(path, COLUMNS)
    assert_clean(read_log(path, COLUMNS, sheet="run"))
    path.write_text(CLEAN, encoding="utf-8")
    with pytest.raises(ValueError, match="no spreadsheet"):
        read_log(path, COLUMNS)


def test_a_log_past_the_limits_is_refused(read, monkeypatch):
    assert reading.MOST_ROWS > 366 * 24 * 60
    monkeypatch.setattr(reading, "MOST_ROWS", 3)
    with pytest.raises(ValueError, match="at most"):
        read(CLEAN)
    monkeypatch.setattr(tables, "MOST_BYTES", 10)
    with pytest.raises(ValueError, match="over the limit"):
        read(CLEAN)


def test_times_in_another_unit_are_put_into_the_plants(tmp_path):
    log = read_log(PIPE_LOGS[0], PIPE_COLUMNS)
    rows = np.column_stack([log.times / 60, *log.columns.values()])
    header = "time,inlet_water,flow,outlet_water\nmin,°C,kg/s,°C"
    np.savetxt(
        tmp_path / "a.csv", rows, delimiter=",", header=header, comments="", encoding="utf-8"
    )
    minutes = dpsgym.replay("HotWaterPipe", read_log(tmp_path / "a.csv", PIPE_COLUMNS))
    assert minutes.rms == pytest.approx(dpsgym.replay("HotWaterPipe", log).rms)


def test_a_log_is_made_from_arrays_dates_and_points():
    point = Field("W", (0, 1)).at(0.5)
    for times in (
        MOMENTS,
        np.array(MOMENTS, "datetime64[s]"),
        [m.replace(tzinfo=dt.UTC) for m in MOMENTS],
    ):
        assert_clean(log := Log(times, {"u": U, point: Y}))
    assert [*log.columns] == ["u", "W(0.5)"]
    assert log[1:3].times.tolist() == [60, 150]
    for times, values, message in [
        ([0, 0], [1, 2], "must increase"),
        ([0, 1], [1], "1 values for 2"),
        ([0, 1], ["a", 1], "must be numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            Log(times, {"u": values})
