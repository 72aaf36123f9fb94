import datetime

import pytest
from helpers import Said, refused
from tables import ARMS, DAYS, HEADER, ROWS, STATES, as_csv, entries, expected

from rmab_agents.reading import rows as reading


def beside(header, extra):
    """The log under `header`, with the further cells that `extra` makes of each row and its number."""
    return as_csv([(*row, *extra(n, *row)) for n, row in enumerate(ROWS)], header)


@pytest.mark.parametrize(
    ("arm", "staff"),
    [("PersonalID", "UserID"), ("restaurant", "inspector_id"), ("Pump code", "Enumerator ID"), ("client", "user")],
)
def test_staff_are_not_taken_for_those_whom_they_visit(load, arm, staff):
    log = load(beside((arm, "date", "status", staff, "VisitID"), lambda n, *_: (70 + n % 3, n)))
    assert entries(log) == expected()


def test_staff_beside_a_column_with_no_telling_name_are_asked_about(load):
    text = beside(("borehole", "date", "status", "user_id"), lambda n, *_: [f"u{n % 2}"])
    with refused("column_ambiguous", names=["'user_id'", "'borehole'"]):
        load(text)
    assert entries(load(text, arm="borehole")) == expected()


@pytest.mark.parametrize("name", ["user_id", "employee id"])
def test_users_can_be_the_arms(load, name):
    text = beside((name, "date", "status", "session_id", "region"), lambda n, *_: (n, n % 2))
    assert entries(load(text)) == expected()


def test_a_doubtful_guess_is_never_silent(load):
    rows = [(ARMS[n % 5], n, "dry", f"u{n % 2}") for n in range(20)]
    log = load(as_csv(rows, ("borehole", "t", "status", "user_id")))
    assert log.warnings[0] == Said("column_guess_in_doubt")
    log = load(as_csv([("a", n, n % 2, 7) for n in range(4)], ("site", "t", "score", "depth")), states=None)
    assert log.notes[0] == Said("column_guessed")


def test_the_likelier_column_is_kept_and_the_other_named(load):
    log = load(beside((*HEADER, "order_id", "paid on"), lambda n, arm, day, _: (n % 7, day + datetime.timedelta(n))))
    assert entries(log) == expected()
    assert log.notes[0] == Said("column_guessed")
    assert log.notes[1] == Said("column_guessed")


@pytest.mark.parametrize("upload", ["_submission_time", "Sync date", "Timestamp"])
def test_an_upload_time_is_not_taken_for_the_visits(load, upload):
    def late(n, arm, day, state):
        return [f"{day + datetime.timedelta(4)}T18:00:00"]

    with refused("column_ambiguous", role="time", names=[repr(upload), "'today'"]):
        load(beside(("site", "today", "status", upload), late))
    assert entries(load(beside(("site", "visit date", "status", upload), late))) == expected()


def test_an_upload_time_stands_where_no_other_date_differs(load):
    header = "site", "submission time", "status", "today", "opened"
    text = beside(header, lambda n, arm, day, _: (f"{day:%d/%m/%Y}", f"2020-01-0{arm[1]}"))
    assert entries(load(text)) == expected()


@pytest.mark.parametrize(
    ("header", "parts"),
    [
        (("year", "month", "day"), "%Y %m %d"),
        (("Day", "Month", "Visit Year"), "%d %B %Y"),
        (("año", "mes", "día"), "%y %b %d"),
        (("year", "day of year"), "%Y %j"),
    ],
)
def test_a_date_spread_over_columns_is_found(load, header, parts):
    text = as_csv([(arm, *day.strftime(parts).split(), state) for arm, day, state in ROWS], ("site", *header, "status"))
    assert entries(load(text)) == entries(load(text, time=",".join(header))) == expected()


@pytest.mark.parametrize(
    ("unit", "values", "labels"),
    [("month", (12, 1), ["2023-12-01", "2024-01-01"]), ("week", (52, 1), ["2023-12-25", "2024-01-01"])],
)
def test_a_month_or_week_beside_a_year_runs_over_new_year(load, unit, values, labels):
    text = as_csv([("a", 2023, values[0], "dry"), ("a", 2024, values[1], "wet")], ("site", "year", unit, "status"))
    log = load(text)
    assert ([label for _, label, _ in entries(log)], log.clock.period) == (labels, unit)
    assert f"year,{unit}" in load(text, time=unit).warnings[0]


def test_a_studys_own_months_are_not_joined_to_the_year(load):
    rows = [("a", 2023 + (month > 4), month, "dry") for month in range(1, 9)]
    assert load(as_csv(rows, ("site", "year", "month", "status"))).period.tolist() == list(range(1, 9))


def test_a_cohorts_year_and_a_months_weeks_make_no_date(load):
    rows = [(arm, year, week, "dry") for arm, year in (("a", 1931), ("b", 2020)) for week in (1, 2)]
    assert load(as_csv(rows, ("site", "year", "week", "status"))).period.tolist() == [1, 2, 1, 2]
    rows = [("a", 2024, month, week, "dry") for month in (1, 2, 3) for week in (1, 2)]
    with refused("column_ambiguous", names=["'month'", "'week'"]):
        load(as_csv(rows, ("site", "year", "month", "week", "status")))


def test_an_id_can_be_several_columns(load):
    rows = [("Chain", f"{arm} High St", day, state) for arm, day, state in ROWS]
    text = as_csv(rows, ("name", "address", "date", "status"))
    assert load(text, arm="name,address").arms == [f"Chain | {arm} High St" for arm in ARMS]
    assert load(text, arm=[1, "Address"]).options["arm"] == ["name", "address"]
    with refused("column_ambiguous", names=["'name'", "'address'"]):
        load(text)
    apart = [
        (name, street, day + datetime.timedelta(n % 5), state) for n, (name, street, day, state) in enumerate(rows)
    ]
    assert load(as_csv(apart, ("name", "address", "date", "status"))).notes[0] == Said(
        "arms_have_branches", place="address"
    )


def test_a_column_with_the_very_name_wins_over_a_list(load):
    text = beside(("last,first", "date", "status", "last", "first"), lambda *_: "xy")
    assert load(text, arm="last,first").arms == ARMS


def test_the_column_that_holds_the_labels_is_the_state(load):
    text = beside(("site", "date", "Finding", "State"), lambda n, *_: [["OH", "KY"][n % 2]])
    assert entries(load(text)) == expected()
    with refused("state_order_unknown", name="State", role="state", column="State"):
        load(text, states=None)


def test_only_a_guessed_column_is_called_a_guess(load):
    text = beside(("tag", "date", "status", "LOCATION"), lambda n, arm, *_: ["" if arm == "P1" else f"({arm})"])
    with refused("blank_id", name="LOCATION", role="arm", column="LOCATION"):
        load(text)
    with refused("blank_id", place="line 2"):
        load(text, arm="location")


def test_words_run_together_in_capitals_are_found(load):
    text = beside(("PERMITNUMBER", "SURVEYDATE", "RISKRATING", "SURVEYTYPE"), lambda *_: ["routine"])
    assert entries(load(text)) == expected()
    assert load(text.replace("damp", "1").replace("dry", "0").replace("wet", "2"), states=None).states == list("012")


def test_columns_chosen_on_the_start_of_a_long_file_serve_for_all_of_it(load, monkeypatch):
    monkeypatch.setattr(reading, "PREVIEW_ROWS", 10)
    rows = [(arm, DAYS[0] + datetime.timedelta(n), STATES[n % 3]) for n in range(300) for arm in ARMS]
    text = as_csv([(*row, "two\nlines" if n == 700 else "") for n, row in enumerate(rows)], (*HEADER, "remark"))
    assert entries(load(text)) == expected(rows)
    with refused("not_a_date", place="line 1503"):
        load(text + "P1,never,dry,\n")
