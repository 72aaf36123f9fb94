import bz2
import csv
import datetime
import gzip
import io
import lzma
import tracemalloc
import zipfile

import pandas as pd
import pyarrow as pa
import pytest
import xlwt
from helpers import Said, refused
from hypothesis import given
from hypothesis import strategies as st
from tables import ARMS, DAYS, HEADER, ROWS, STATES, as_csv, entries, expected, workbook, write

from rmab_agents import read_log
from rmab_agents.notes import UserError
from rmab_agents.reading import archives, decoding

IDS = st.text("07abЖ,; ", min_size=1, max_size=3).map(lambda name: " ".join(name.split())).filter(bool)
DATES = st.dates(datetime.date(2023, 12, 20), datetime.date(2024, 1, 20))
VISITS = st.dictionaries(st.tuples(IDS, DATES), st.sampled_from(STATES), min_size=2, max_size=20)
LOGS = VISITS.map(lambda visits: [(*visit, state) for visit, state in visits.items()])


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def widened(rows=ROWS, form="%Y-%m-%d", corner="site"):
    days, cells = sorted({day for _, day, _ in rows}), {(arm, day): state for arm, day, state in rows}
    body = [[arm, *(cells.get((arm, day), "") for day in days)] for arm in dict.fromkeys(arm for arm, _, _ in rows)]
    return body, [corner, *(day.strftime(form) for day in days)]


PACKERS = [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"a/log.csv": data, "a/._log.csv": "\0"})]


@given(LOGS, st.sampled_from(["%Y-%m-%d", "%d %b %Y", "%d/%m/%Y", "X%Y.%m.%d", "status_%Y%m%d"]))
def test_a_wide_table_reads_as_the_long_one(load, rows, form):
    assert entries(load(as_csv(*widened(rows, form), delimiter="\t"), wide=True, dayfirst=True)) == expected(rows)


@given(LOGS, st.integers(0, 20))
def test_a_log_in_parts_reads_as_the_whole(folder, rows, cut):
    first = write(folder / "first.csv", as_csv(rows[:cut]))
    turned = as_csv([row[::-1] for row in rows[cut:]], ("STATUS", "Date", "Site"), delimiter="\t")
    second = write(folder / "second.csv", turned.encode("utf-16"))
    assert entries(read_log([first, second], states=STATES)) == expected(rows)


@given(LOGS, st.sampled_from(PACKERS))
def test_a_packed_log_reads_as_the_plain_one(load, rows, pack):
    assert entries(load(pack(as_csv(rows).encode()))) == expected(rows)


@given(st.sampled_from(PACKERS), st.integers(1, 400), st.binary(max_size=3))
def test_a_damaged_archive_gives_a_log_or_a_plain_error(load, pack, position, junk):
    data = pack(as_csv().encode())
    try:
        log = load(data[:position] + junk + data[position + 3 :])
    except ValueError as error:
        assert type(error) is UserError
    else:
        assert entries(log) == expected()


def test_a_wide_table_is_offered_its_flag_and_loses_its_totals(load):
    body, header = widened(corner="")
    rows = [[*row, "north", 6] for row in body]
    text = "Moisture on 2024-01-30\n" + as_csv([*rows, ["Total", *[5] * 6, "", 30]], [*header, "region", "Total"])
    with refused("is_wide"):
        load(text)
    log = load(text, wide=True, features="region")
    assert (entries(log), set(log.traits["text"])) == (expected(), {"north"})
    assert entries(load(text, **log.options)) == expected()


def test_wide_frames_and_sheets_read_too(load):
    frame = pd.DataFrame(ROWS, columns=HEADER).pivot(index="site", columns="date", values="status")
    assert entries(read_log(frame, wide=True, states=STATES)) == expected()
    sheets = {name: [(table := widened(rows))[1], *table[0]] for name, rows in (("a", ROWS[:15]), ("b", ROWS[15:]))}
    assert entries(load(workbook(**sheets), wide=True, sheet="all")) == expected()


def test_a_wide_table_may_count_its_times(load):
    log = load("site,week 1,week 2,week 4\na,dry,,wet\nb,NA,damp,\n", wide=True)
    assert entries(log) == [("a", "1", 0), ("a", "4", 2), ("b", "1", -1), ("b", "2", 1)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site,Jan,Feb\n1,dry,wet\n2,dry,wet\n", Said("not_wide")),
        ("site,status_1,date_1,status_2,date_2\na,dry,2024-01-01,wet,2024-03-01\n", Said("wide_repeats_times")),
        ("site,2024-01-30,2024-01-32\na,dry,wet\n", Said("not_a_date")),
        (
            "site,bed,2024-01-30,2024-01-31\na,x,dry,wet\na,y,dry,wet\n",
            Said("column_ambiguous", names=["'site'", "'bed'"]),
        ),
        ("site,2024-01-30,2024-01-31\na,,\n", Said("wide_is_empty")),
    ],
)
def test_a_bad_wide_table_is_refused(load, text, message):
    with refused(message):
        load(text, wide=True)


def test_several_sheets_read_as_one(load):
    summary = [("site", "visits", "share"), ("P1", 6, 0.2)]
    book = workbook(Sums=summary, Nov=[HEADER, *ROWS[:5], ("Total", None, 5)], Later=[["Title"], HEADER, *ROWS[5:]])
    assert entries(load(book, sheet="all")) == entries(load(book, sheet="nov,later")) == expected()
    assert entries(load(book, sheet=["Nov"])) == expected(ROWS[:5])
    with refused("which_sheet"):
        load(book, sheet="Nov,Dec")


def test_a_fault_in_one_of_several_files_names_the_file(load):
    for other, message in [
        (as_csv() + "P1,soon,dry", "line 32 of b.csv"),
        (as_csv(header=("site", "date", "remark")), "b.csv.* has no column 'status'"),
        (as_csv() + '"P1', "in b.csv.*line 32"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(zipped({"a.csv": as_csv(), "b.csv": other}))


@pytest.mark.parametrize("pack", PACKERS)
def test_the_size_limit_is_on_what_an_archive_unpacks_to(load, monkeypatch, pack):
    monkeypatch.setattr(archives, "MAX_BYTES", 10_000)
    with refused("file_too_large"):
        load(pack(as_csv(ROWS * 50).encode()))


def test_unused_columns_take_no_memory(folder):
    rows = [(*ROWS[n % 30], *(f"{n:0100}{c}" for c in range(20))) for n in range(15_000)]
    path = write(folder / "fat.csv", as_csv(rows, (*HEADER, *"ABCDEFGHIJKLMNOPQRSU")))
    tracemalloc.start()
    try:
        read_log(path, states=STATES)
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("<html><table><tr><td>site</td></tr></table></html>", Said("is_web_page")),
        ('\ufeff<?xml version="1.0"?><Workbook/>', Said("is_web_page")),
        ('[{"site": "a", "date": 1, "status": 2}]', Said("is_json")),
    ],
)
def test_another_kind_of_file_is_named(load, content, message):
    with refused(message):
        load(content)


# Each writer stores id 7 shown as 0007 and merged down all the days, with an error for the last day's state.
def as_xlsx():
    book = workbook(Log=[HEADER, *((7, day, "dry") for day in DAYS)])
    book.active["A2"].number_format, book.active["C7"] = "0000", "#REF!"
    book.active.merge_cells("A2:A7")
    return book


def as_xls():
    book = xlwt.Workbook()
    sheet = book.add_sheet("Log")
    for column, name in enumerate(HEADER):
        sheet.write(0, column, name)
    sheet.write_merge(1, 6, 0, 0, 7, xlwt.easyxf(num_format_str="0000"))
    for row, day in enumerate(DAYS, 1):
        sheet.write(row, 1, day, xlwt.easyxf(num_format_str="DD/MM/YYYY"))
        sheet.write(row, 2, "dry") if row < 6 else sheet.row(row).set_cell_error(2, "#REF!")
    return book


def as_ods():
    def cell(text, facts='office:value-type="string"'):
        return f"<table:table-cell {facts}><text:p>{text}</text:p></table:table-cell>"

    ids = [cell("0007", 'office:value-type="float" office:value="7" table:number-rows-spanned="6"')]
    ids += ["<table:covered-table-cell/>"] * 5
    states = [cell("dry")] * 5 + [cell("#REF!", 'office:value-type="string" office:string-value=""')]
    rows = [map(cell, HEADER), *zip(ids, map(cell, DAYS), states, strict=True)]
    body = "".join(f"<table:table-row>{''.join(row)}</table:table-row>" for row in rows)
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    content = f'<office:document-content {spaces}><table:table table:name="Log">{body}</table:table>'
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped(
        {"mimetype": kind, "META-INF/manifest.xml": "<a/>", "content.xml": f"{content}</office:document-content>"}
    )


@pytest.mark.parametrize("writer", [as_xlsx, as_xls, as_ods])
def test_a_sheet_reads_as_it_looks(load, writer):
    with refused("error_cell", place="row 7", value="#REF!"):
        load(writer())
    assert entries(load(writer(), skip_bad_rows=True)) == [("0007", str(day), 0) for day in DAYS[:5]]


def test_an_ids_format_may_hold_letters(load):
    book = workbook(Log=[HEADER, *((int(arm[1]), day, state) for arm, day, state in ROWS)])
    for cell in book.active["A"]:
        cell.number_format = '"P"0\\-00'
    assert load(book).arms == [f"P0-0{arm[1]}" for arm in ARMS]


def test_a_cell_in_the_far_corner_is_refused_before_it_fills_the_memory(load):
    book = workbook(Log=[HEADER, *ROWS])
    book.active["XFD1048576"] = 1
    with pytest.raises(ValueError, match="XFD1048576"):
        load(book)


@pytest.mark.parametrize("index", [["site"], ["site", "date"]])
def test_parquet_keeps_its_index(folder, index):
    pd.DataFrame(ROWS, columns=HEADER).set_index(index).to_parquet(folder / "log.parquet")
    assert entries(read_log(folder / "log.parquet", states=STATES)) == expected()


@pytest.mark.parametrize("typed", [{}, {"dtype_backend": "pyarrow"}])
def test_a_frame_reads_the_same_with_any_dtypes(typed):
    frame = pd.DataFrame([*ROWS, (None, None, None)], columns=HEADER).astype({"date": "datetime64[s]"})
    frame = frame.assign(n=pd.array([*range(len(ROWS)), None])).convert_dtypes(**typed)
    frame["tags"] = pd.array([["a"]] * len(ROWS) + [None], pd.ArrowDtype(pa.list_(pa.string())))
    assert entries(read_log(frame, states=STATES, features="n,tags")) == expected()


def test_a_very_long_cell_is_read_or_refused_for_its_length(load, monkeypatch):
    text, limit = as_csv([(*row, "x" * 140_000) for row in ROWS[:2]], (*HEADER, "shape")), csv.field_size_limit()
    assert (entries(load(text)), csv.field_size_limit()) == (expected(ROWS[:2]), limit)
    monkeypatch.setattr(decoding, "_LONGEST_CELL", 135_000)
    with refused("cell_too_long", line=2):
        load(text)


@pytest.mark.parametrize("title", ["", "Our visits\n"])
@pytest.mark.parametrize("index", [[range(30)], [range(30), ["x"] * 30], "KPID"])
def test_a_header_may_leave_the_index_unnamed(load, title, index):
    frame = pd.DataFrame(ROWS, columns=["KPID", "VisitDate", "Fullness"])
    frame = frame.set_index(index).rename_axis(None) if index == "KPID" else frame.set_index(list(map(pd.Index, index)))
    assert entries(load(title + frame.to_csv())) == expected()


def test_row_names_that_the_header_leaves_out_are_named_as_a_cause(load):
    with refused("row_too_long"):
        load(pd.DataFrame(ROWS, columns=HEADER).to_csv(index_label=False))


@pytest.mark.parametrize("wide", [False, True])
def test_a_lookup_sheet_is_left_out_with_a_note(load, wide):
    def sheet(rows):
        body, header = widened(rows) if wide else (rows, HEADER)
        return [[*header, "region"], *([*row, "north"] for row in body)]

    places = [("site", "region", "east", "built"), *((arm, "north", n + 0.5, DAYS[n]) for n, arm in enumerate(ARMS))]
    log = load(workbook(places=places, first=sheet(ROWS[:15]), second=sheet(ROWS[15:])), sheet="all", wide=wide)
    assert entries(log) == expected()
    assert any(note.startswith("Left out sheet 'places'") for note in log.notes)


def counted(shift, wide, arms=ARMS):
    """Twelve numbered weeks, a third of them unanswered."""
    grid = [
        [arm, *("NA" if (a + w) % 3 == 0 else STATES[(w + shift) % 3] for w in range(12))] for a, arm in enumerate(arms)
    ]
    long = [(row[0], week, row[week]) for row in grid for week in range(1, 13)]
    return as_csv(grid, ["site", *range(1, 13)]) if wide else as_csv(long, ("site", "week", "status"))


@pytest.mark.parametrize("wide", [False, True])
def test_files_that_each_count_their_weeks_are_not_laid_over_each_other_in_silence(load, wide):
    years = zipped({"a.csv": counted(0, wide), "b.csv": counted(1, wide)})
    with refused("newer_log_overlaid"):
        load(years, wide=wide)
    log = load(years, wide=wide, starts="2021,2024-06-05", period="week")
    days = sorted({day for _, day, _ in entries(log)})
    assert (days[0], days[12], len(days), log.warnings) == ("2021-01-04", "2024-06-03", 24, [])
    for harmless in (counted(0, wide), counted(1, wide, ["Q1", "Q2"])):  # the same rows again, or other arms
        assert not load(zipped({"a.csv": counted(0, wide), "b.csv": harmless}), wide=wide).warnings
    with refused("bad_starts"):
        load(years, wide=wide, starts="2021", period="week")


def test_a_short_year_is_found_under_a_long_one_that_is_not_its_neighbour(load):
    def weeks(first, last, shift):
        rows = [(arm, week, STATES[(week + shift) % 3]) for arm in ARMS for week in range(first, last)]
        return as_csv(rows, ("site", "week", "status"))

    files = {"a.csv": weeks(1, 6, 0), "b.csv": weeks(40, 53, 0)}
    assert not load(zipped(files | {"c.csv": weeks(5, 41, 1)})).warnings
    with refused("newer_log_overlaid"):
        load(zipped(files | {"c.csv": weeks(1, 53, 1)}))


@pytest.mark.parametrize(
    "other",
    [
        [("site", "status", "n"), *((arm, "dry", 6) for arm in ARMS)],
        [("date", "status", "n"), *((day, "dry", 5) for day in DAYS)],
        [("site", "region", "acres", "date"), *((arm, "north", 3, DAYS[0]) for arm in ARMS)],
    ],
)
def test_a_summary_is_left_out_but_a_log_with_other_headings_is_not(load, other):
    assert entries(load(workbook(other=other, log=[HEADER, *ROWS]), sheet="all")) == expected()
    sheets = {"a": (*HEADER, "team"), "b": ("site", "day seen", "found", "team")}
    with refused("column_not_shared"):
        load(workbook(**{name: [top, *((*row, "x") for row in ROWS)] for name, top in sheets.items()}), sheet="all")


def test_a_header_may_be_merged_over_a_row_of_subheadings(load):
    book = workbook(Log=[(*HEADER, "weight"), (None, None, None, "kg"), *ROWS])
    for column in "ABC":
        book.active.merge_cells(f"{column}1:{column}2")
    assert entries(load(book)) == expected()
