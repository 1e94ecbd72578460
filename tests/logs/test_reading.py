"""A log as people save it reads like the clean one, or the message names the cause."""

import datetime as dt
import re

import numpy as np
import openpyxl
import pytest

import dpsgym
from dpsgym import Field, Log, read_log
from dpsgym.logs import log as log_module
from dpsgym.logs.reading import rows as file_rows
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
        "# " + CLEAN.replace(",\n", ",nan\n").replace(",", " "),
        CLEAN.replace("\n", ",\n"),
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
    clocks = read(stamped(["23:59", "00:00", "00:01:30", "01:00"]), time_format="%H:%M")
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
    with pytest.raises(ValueError, match=r"Row 4 .* Give timezone"):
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
        (CLEAN.replace("150,", "60,").replace("86400,", "60,"), "Row 5 .* more digits"),
        *((CLEAN.replace("-2", cell), f"Row 4 has '{cell}'") for cell in ("5-", "1.2k", "Off")),
        (CLEAN.replace("60,1234.5,", "60,1234.5"), "Row 3 has 2 cells, and the header 3"),
        (CLEAN.replace(",", "  "), "Row 3 has 2 cells.* Spaces cannot show"),
        ("time (s) Débit outlet\n0 1 2\n1 1 2\n", "Row 2 has 3 cells, and the header 4"),
        (CLEAN + "time,outlet,Débit\n90000,20,1\n", "Row 6 is a second header"),
        ("time;Débit;outlet\n0;987;3\n1;1.245;4\n", "Row 3 .* decimals or thousands"),
        ("".join(ROWS), "no header"),
        (CLEAN + "Mean,3,20\n", "Row 6 has 'Mean' .* no time"),
        (EUROPEAN.replace("20,3", "20.3"), "Use one mark"),
        ("time;Débit;outlet\n0;1,245;3\n1;2;4\n", "Row 2 .* decimals or thousands"),
        (stamped(["2024-01-01", "2024-01-02", "2024-02-30", "2024-03-01"]), "Row 4 .* no date"),
        (HEADER, "No row"),
        ("", "Unknown column"),
        (re.sub(r"20\.\d", "Bad", CLEAN), "y has no number"),
    ],
)
def test_what_cannot_be_read_names_its_row_and_cause(read, text, message):
    with pytest.raises(ValueError, match=f"log.csv: .*{message}"):
        read(text)


def test_a_number_that_stands_for_no_reading_can_be_named(read):
    assert_clean(read(CLEAN.replace(",\n", ",-9999\n"), missing=[-9999]))


def test_a_word_that_stands_for_no_reading_can_be_named(read):
    assert_clean(read(CLEAN.replace(",\n", ",Off\n"), missing=["off"]))


def test_a_long_file_in_windows_1252_is_read(tmp_path):
    rows = [f"{k};{value:.2f} °C" for k, value in enumerate(np.linspace(-50, 90, 500))]
    (tmp_path / "a.csv").write_bytes("\r\n".join(["time;T(°C)", *rows]).encode("cp1252"))
    assert read_log(tmp_path / "a.csv", {"T": "T"}).columns["T"][[0, -1]].tolist() == [-50, 90]


@pytest.mark.parametrize(
    "text", ["".join(ROWS), "A note\n" + "".join(ROWS), CLEAN, EUROPEAN.partition("\n")[2]]
)
@pytest.mark.parametrize("index", [int, str])
def test_columns_may_be_given_by_their_index(tmp_path, text, index):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    assert_clean(read_log(tmp_path / "a.csv", {"u": index(1), "y": index(2)}, time=index(0)))


@pytest.mark.parametrize("is_by_tag", [False, True])
def test_a_historians_long_form_reads_like_the_wide_one(read, is_by_tag):
    readings = [("Débit", MOMENTS, U), ("spare", MOMENTS, U), ("outlet", MOMENTS, Y)]
    rows = [
        (
            tag,
            f"{moment:%d.%m.%Y %H:%M:%S}",
            0 if np.isnan(value) else value,
            "Bad" if np.isnan(value) else "Good",
        )
        for tag, moments, values in readings
        for moment, value in zip(moments, values, strict=True)
    ]
    if not is_by_tag:
        rows = [rows[4 * tag + k] for k in range(4) for tag in range(3)]
    body = "".join(",".join(map(str, row)) + "\n" for row in rows)
    assert_clean(read("TagName,Timestamp,Value,Quality\n" + body))
    with pytest.raises(ValueError, match=r"row for each tag. Give value"):
        read("TagName,Timestamp,Avg,Quality\n" + body)
    assert_clean(read("TagName,Timestamp,Avg,Quality\n" + body, value="Avg"))
    with pytest.raises(ValueError, match=r"Unknown tag 'outlet'.*outlit"):
        read("TagName,Timestamp,Value,Quality\n" + body.replace("outlet", "outlit"))


def test_a_stray_cell_in_a_far_corner_is_refused_before_it_fills_the_memory(tmp_path):
    book = openpyxl.Workbook()
    book.create_sheet("notes")["XFD1048576"] = "x"
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(ValueError, match="column XFD and row 1048576"):
        read_log(tmp_path / "log.xlsx", COLUMNS)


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
    assert log_module.MOST_ROWS > 366 * 24 * 60
    monkeypatch.setattr(log_module, "MOST_ROWS", 3)
    with pytest.raises(ValueError, match="at most"):
        read(CLEAN)
    monkeypatch.setattr(file_rows, "MOST_BYTES", 10)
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


@pytest.mark.parametrize(
    ("title", "good", "bad"),
    [
        ("Quality", "192", "0"),
        ("StatusCode", "Good", "BadCommunicationError"),
        ("Status", "OK", "Comm Fail"),
        ("Status", "0", "Bad"),
        ("Questionable", "False", "True"),
        ("Validity", "1", "0"),
    ],
)
def test_a_reading_of_bad_quality_is_missing(read, title, good, bad):
    rows = [f"Débit,{t},{u},{good}\n" for t, u in zip(TIMES, U, strict=True)]
    for t, y in zip(TIMES, Y, strict=True):
        rows.append(f"outlet,{t},0,{bad}\n" if np.isnan(y) else f"outlet,{t},{y},{good}\n")
    assert_clean(read(f"Tag,Time,Value,{title}\n" + "".join(rows)))


def test_a_quality_beside_a_column_counts_for_it_alone(read):
    text = "time,Débit,outlet,outlet quality\n0,1.5,20.1,Good\n60,1234.5,0,Bad\n"
    assert_clean(read(text + "150,-2,20.3,Good\n86400,0.25,20.4,Good\n"))


@pytest.mark.parametrize(
    "header", ["Time,Débit,Time,outlet", "Débit Time,Débit,outlet Time,outlet"]
)
def test_each_column_may_have_its_own_times(read, header):
    assert_clean(
        read(header + "\n0,1.5,0,20.1\n60,1234.5,150,20.3\n150,-2,86400,20.4\n86400,0.25,,\n")
    )


@pytest.mark.parametrize(
    "text",
    [
        "time,Débit,lag time,outlet\n0,1.5,9,20.1\n60,1234.5,8,\n150,-2,7,20.3\n86400,.25,6,20.4",
        CLEAN.replace("outlet", "outlet,Comment"),
    ],
)
def test_other_columns_do_not_disturb_the_wanted_ones(read, text):
    assert_clean(read(text, time="time"))


def test_a_unit_of_time_may_stand_above_the_titles(read):
    assert read("min,m3/h,K\n" + CLEAN).time_unit == "min"


@pytest.mark.parametrize(
    ("text", "keywords", "words"),
    [
        ("Tag,Time,Value,Status\nDébit,0,1,0\nDébit,1,1,3\noutlet,0,1,0\n", {}, "good or a bad"),
        ("time;Débit;outlet\n0;2.025;350\n1;2.175;375\n", {}, "Give decimal"),
        (
            "time,Débit,outlet (°C)\n0,1,20\ntime,Débit,outlet (°F)\n1,1,68\n",
            {},
            "Row 3 changes the unit",
        ),
        ("Time_ms,Débit,outlet\n45365500000,1,2\n45365500694,1,2\n", {}, "millionths of a day"),
        ('"Время, мин",Débit,outlet\n0,1,2\n1,1,2\n', {"time": "Время, мин"}, "Give time_unit"),
        (stamped(MOMENTS), {"time_format": "%Y-%m-%d %H:%m:%S"}, "has a code twice"),
    ],
)
def test_what_could_be_misread_is_asked_about(read, text, keywords, words):
    with pytest.raises(ValueError, match=words):
        read(text, **keywords)
