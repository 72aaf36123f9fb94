import csv
import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import Said, refused
from hypothesis import given
from hypothesis import strategies as st

from rmab_agents import read_log
from rmab_agents.notes import UserError
from rmab_agents.reading import log as reading

STATES = ["empty", "half full", "full"]
ROWS = [
    ("007", datetime.datetime(2024, 1, 2, 9, 30), "empty"),
    ("007", datetime.datetime(2024, 1, 15, 23, 59), "full"),
    ("007", datetime.datetime(2024, 1, 15, 8, 0), "half full"),
    ("7b", datetime.datetime(2024, 2, 1, 12, 0), ""),
    ("Müller, Café", datetime.datetime(2024, 3, 4, 0, 5), "half full"),
    ("NA", datetime.datetime(2023, 12, 31, 13, 0), "-1"),
]
EXPECTED = [
    ("007", "2024-01-02", 0),
    ("007", "2024-01-15", 2),
    ("7b", "2024-02-01", -1),
    ("Müller, Café", "2024-03-04", 1),
    ("NA", "2023-12-31", -1),
]


def entries(log):
    return [(log.arms[a], log.clock.label(p), s) for a, p, s in zip(log.arm, log.period, log.state, strict=True)]


def text_of(rows=ROWS, header=("client", "date", "status"), dates="%Y-%m-%d", above=(), **dialect):
    text = io.StringIO()
    write = dates if callable(dates) else lambda time: time.strftime(dates)
    csv.writer(text, **dialect).writerows([*above, header, *((row[0], write(row[1]), *row[2:]) for row in rows)])
    return text.getvalue()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "log.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, **options)

    return read


def serial(time):
    return (time - datetime.datetime(1899, 12, 30)) / datetime.timedelta(days=1)


DATE_FORMS = [
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f-08:00", "%Y-%m-%dT%H:%MZ", "%Y/%m/%d", "%Y%m%d"),
    *("%m/%d/%Y", "%m/%d/%y %I:%M %p", "%d/%m/%Y", "%d.%m.%Y %H:%M", "%d-%m-%y", "%d/%m/%Y %H.%M"),
    *("%d %B %Y", "%b %d, %Y", "%d-%b-%y", "%A, %B %d, %Y at %I:%M %p", "%a %d %b %Y %H:%M:%S GMT"),
]
FORMS = {
    **{code: text_of().encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "cp1252")},
    **{f"delimiter {mark!r}": text_of(delimiter=mark) for mark in ";\t|"},
    **{f"ending {mark!r}": text_of(lineterminator=mark) for mark in "\n\r"},
    **{form: text_of(dates=form) for form in DATE_FORMS},
    "Excel serial": text_of(dates=serial),
    "Excel serial, decimal comma": text_of(dates=lambda time: str(serial(time)).replace(".", ","), delimiter=";"),
    "Excel serial under another header": text_of(dates=serial, header=("client", "time", "status")),
    "Unix time": text_of(dates=lambda time: time.replace(tzinfo=datetime.UTC).timestamp()),
    "all quoted": text_of(quoting=csv.QUOTE_ALL),
    "title rows": text_of(above=[["Visits, by date"], ["Made", "2024-05-01", "by the office"], []]),
    "sep line": "sep=;\n" + text_of(delimiter=";"),
    "empty rows": text_of().replace("\r\n", "\r\n,,\r\n\r\n  \r\n"),
    "repeated header": text_of(ROWS[:3]) + text_of(ROWS[3:]),
    "unsorted": text_of(ROWS[::-1]),
    "extra columns": text_of(
        [(*row, n, 'said "later",\nmaybe', "09:00", "Ann") for n, row in enumerate(ROWS)],
        ("ClientID", "Visit Date", "Status", "id", "notes", "time", "worker_id"),
    ),
    "case and spaces": text_of(
        [(f" {arm}\u00a0", time, f" {state.upper()} ") for arm, time, state in ROWS], (" CLIENT ", "Date ", " sTaTus")
    ),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_text_form_reads_as_the_clean_file_does(read, content):
    log = read(content, states=STATES)
    assert entries(log) == EXPECTED
    assert log.rows == {"total": 6, "used": 3, "merged": 1, "unlabeled": 2}


def test_workbooks_parquet_and_frames_read_the_same(tmp_path):
    frame = pd.DataFrame(ROWS, columns=["client", "date", "status"]).replace("", None)
    frame.to_parquet(tmp_path / "log.parquet")
    book = openpyxl.Workbook()
    for row in (["Our visits"], [], list(frame.columns), *ROWS[:2], [], *ROWS[2:]):
        book.active.append(row)
    book.create_sheet("Empty")
    book.save(tmp_path / "log.xlsx")
    zoned = frame.assign(date=frame["date"].dt.tz_localize("Asia/Tokyo"), status=frame["status"].astype("category"))
    for source in (frame, zoned, frame.set_index("client"), tmp_path / "log.parquet", tmp_path / "log.xlsx"):
        assert entries(read_log(source, states=STATES)) == EXPECTED
    book.copy_worksheet(book.active)
    book.save(tmp_path / "log.xlsx")
    with refused("which_sheet"):
        read_log(tmp_path / "log.xlsx", states=STATES)
    assert entries(read_log(tmp_path / "log.xlsx", states=STATES, sheet="sheet copy")) == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Иванов Пётр", "Ферма Солнечная", "Кузнецова Мария", "Новое хозяйство"]),
        ("cp1255", ["משק כהן", "חוות הגליל", "קיבוץ דגניה", "מושב נהלל"]),
        ("cp874", ["สวนสมชาย", "ไร่สุขใจ", "ฟาร์มบ้านนา", "สวนผลไม้ทอง"]),
        ("cp932", ["山田農園", "さくら牧場", "田中ファーム", "北海道の畑"]),
    ],
)
def test_other_scripts_code_pages_are_found_and_named(read, encoding, names):
    log = read(text_of([(name, ROWS[0][1], "full") for name in names]).encode(encoding), states=STATES)
    assert log.arms == sorted(names)
    assert log.notes[0] == Said("code_page_guessed")
    for unmarked in ("utf-16-le", "utf-16-be"):
        content = text_of([(name, ROWS[0][1], "full") for name in names]).encode(unmarked)
        assert read(content, states=STATES, encoding=unmarked).arms == log.arms
        with refused("not_text"):
            read(content, states=STATES)


@pytest.mark.parametrize("values", [["49.5", "50", "1,200.5", "75.0"], ["49,5", "50 %", "1.200,5", "75,0"]])
def test_a_measurement_on_an_edge_goes_to_the_upper_bin(read, values):
    log = read("bin;t;fill\n" + "".join(f"a;{t};{value}\n" for t, value in enumerate([*values, "-1"])), bins="50,75,90")
    assert log.state.tolist() == [0, 1, 3, 2, -1]


@pytest.mark.parametrize(
    ("period", "times", "labels"),
    [
        ("week", ["2024-01-07", "2024-01-08", "2024-01-14"], ["2024-01-01", "2024-01-08"]),
        ("month", ["2024-01-31", "2024-02-01", "Feb 2024"], ["2024-01-01", "2024-02-01"]),
        (6, ["-1", "5.9", "6", "24"], ["-6", "0", "6", "24"]),
        (None, ["202312", "202401"], ["2023-12-01", "2024-01-01"]),
        (0.1, ["0.29", "0.3"], ["0.2", "0.3"]),
    ],
)
def test_times_fall_in_their_periods(read, period, times, labels):
    log = read("id,time,state\n" + "".join(f"a,{time},1\n" for time in times), states="0,1", period=period)
    assert [label for _, label, _ in entries(log)] == labels


def test_a_transition_skips_attempts_that_saw_nothing(read):
    moves = read("id,t,state\na,0,2\na,1,\na,4,10\na,5,2\nb,9,10\n").transitions()
    assert np.stack(moves).T.tolist() == [[0, 0, 3, 1, 4, 0, True], [0, 1, 0, 0, 5, 0, True]]


@pytest.mark.parametrize(
    ("content", "message", "fix"),
    [
        (
            "id,date,state\na,01/02/2024,0\na,03/02/2024,1",
            Said("date_order_ambiguous", place="line 2"),
            {"dayfirst": True},
        ),
        ("id,t,state\na,1,low\na,2,high", Said("state_order_unknown"), {"states": "low,high"}),
        (
            "id,t,state,status\na,1,0,1\na,2,1,0",
            Said("column_ambiguous", role="state", names=["'state'", "'status'"]),
            {"state": "STATUS"},
        ),
        ("id,t,state,state\na,1,0,1\na,2,1,0", Said("column_ambiguous", role="state"), {"state": 4}),
        ("farm,donor,t,state\na,x,1,0\na,y,2,1\nb,y,2,1", Said("column_ambiguous", role="arm"), {"arm": "farm"}),
        ("p,q,r\na,1,0\na,2,1", Said("columns_not_found"), {"arm": "p", "time": "q"}),
        ("id;t;state\na;1;1,234\na;2;7", Said("decimal_mark_ambiguous", place="line 2"), {"decimal": ","}),
        ("id,t,state\na,1,0.5\na,2,7", Said("state_not_whole", place="line 2"), {}),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, content, message, fix):
    with refused(message):
        read(content)
    bins = {} if "states" in fix else {"bins": [1]}
    assert len(read(content, **fix, **bins).transitions().arm) == 1


GOOD = "id,date,state\na,2024-01-13,0\n\na,2024-01-14,1\nb,2024-01-14,1\n"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (GOOD + "a,2204-01-15,1", {}, Said("too_many_days", most=30000, place="line 6")),
        (GOOD + "a,0024-01-15,1", {"period": "month"}, Said("too_many_days", place="line 6")),
        (GOOD + "a,2024-02-30,1", {}, Said("not_a_date", name="date", column="date", place="line 6")),
        (GOOD + "a,March 5,1", {}, Said("not_a_date", name="date", column="date", place="line 6")),
        (GOOD + "a,,1", {}, Said("blank_time", place="line 6")),
        (GOOD + ",2024-01-15,1", {}, Said("blank_id", place="line 6")),
        (GOOD + "a,2024-01-15,l", {}, Said("state_not_a_number", place="line 6")),
        (GOOD + "a,2024-01-15,2", {"states": "0,1"}, Said("not_a_state", place="line 6")),
        (GOOD + "a,2024-01-15,1,5", {}, Said("row_too_long", n_rows=4, place="line 6", n=4)),
        (GOOD + '"a,2024-01-15,1\nb,2024-01-16,0\n', {}, Said("open_quotation", line=6)),
        (GOOD + "a,13/01/2024,1\na,01/13/2024,1", {}, Said("date_order_mixed", other_place="line 7", place="line 6")),
        (GOOD + "".join(f"a,2024-01-15,{n}\n" for n in range(500)), {}, Said("too_many_states", most=20)),
        ("id,date,state\na,24-03-01,0\na,24-03-29,1", {}, Said("two_digit_year")),
        ("id,t,state\na,1,0\na,2,1\na,1e30,1", {}, Said("too_many_periods", place="line 4")),
        ("id,t,state\na,1,0\na,2,1", {"period": "week"}, Said("period_needs_dates")),
        (GOOD, {"period": "fortnight"}, Said("bad_period")),
        (GOOD, {"arm": "who"}, Said("no_such_column", name="who")),
        (GOOD, {"bins": "5,1,3"}, Said("bad_bins")),
        (GOOD, {"states": "0,1,1.0"}, Said("bad_states")),
        (GOOD, {"encoding": "klingon"}, Said("unknown_encoding")),
        ("", {}, Said("empty_file")),
        ("id,date,state\n", {}, Said("no_rows")),
        ("id,date\na,1\n", {}, Said("too_few_columns")),
        (b"PK\x03\x04 half a workbook", {}, Said("damaged_file")),
        (b"PAR1 half a table", {}, Said("damaged_file", kind="Parquet")),
        (
            GOOD.encode() + "Иван,2024-01-15,1\n".encode() + b"\xff,2024-01-15,1",
            {"encoding": "utf-8"},
            Said("undecodable", line=7),
        ),
    ],
)
def test_a_bad_log_is_refused_with_its_cause(read, content, options, message):
    with refused(message):
        read(content, **options)


def test_labels_may_hold_commas_or_mean_that_nothing_was_seen(read):
    text = 'Guest,Case Worker,Intake Date,Visited,Status\na,x,2020-01,2024-01,"Street, out"\na,x,2020-01,2024-02,Away\n'
    log = read(text, states='"street, out",housed', missing="away")
    assert (entries(log), log.clock.period) == ([("a", "2024-01-01", 0), ("a", "2024-02-01", -1)], "month")


def test_too_many_arms_are_refused(read, monkeypatch):
    monkeypatch.setattr(reading, "MAX_ARMS", 1)
    with refused("too_many_arms", most=1):
        read(GOOD)


def test_a_likely_slip_in_the_year_is_pointed_out(read):
    assert "line 36" in read(GOOD + "b,2024-01-15,0\n" * 30 + "a,2025-01-15,1").warnings[0]
    assert "line 36" in read(GOOD + "b,2024-01-15,0\n" * 30 + "a,2022-01-15,1").notes[0]


IDS = st.text('0179abéЖ農=,;"\t ', min_size=1, max_size=4).map(lambda name: " ".join(name.split())).filter(bool)
LOGS = st.lists(
    st.tuples(IDS, st.dates(datetime.date(2023, 12, 20), datetime.date(2024, 1, 20)), st.sampled_from(["", *STATES])),
    min_size=1,
    max_size=30,
)


@given(
    LOGS,
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-16"]),
    st.sampled_from(["%Y-%m-%d", "%d %b %Y", "%d/%m/%Y"]),
)
def test_any_log_survives_the_round_trip_and_every_row_is_counted(read, rows, delimiter, encoding, dates):
    highest = {}
    for arm, day, state in rows:
        highest[arm, str(day)] = max(highest.get((arm, str(day)), -1), ["", *STATES].index(state) - 1)
    log = read(text_of(rows, dates=dates, delimiter=delimiter).encode(encoding), states=STATES, dayfirst=True)
    assert entries(log) == sorted((*key, state) for key, state in highest.items())
    assert log.rows["used"] + log.rows["merged"] + log.rows["unlabeled"] == len(rows)
    assert log.rows["unlabeled"] == sum(not state for *_, state in rows)


@given(st.integers(0, len(GOOD)), st.binary(max_size=6) | st.text('0129,;"\n/-.e ', max_size=8).map(str.encode))
def test_damage_gives_a_log_or_a_plain_error(read, position, junk):
    try:
        log = read(GOOD.encode()[:position] + junk + GOOD.encode()[position:])
    except ValueError as error:
        assert type(error) is UserError
    else:
        assert log.state.max() < len(log.states)
