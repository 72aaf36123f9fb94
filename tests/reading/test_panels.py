import pandas as pd
import pytest
from tables import ROWS, STATES, as_csv, write

from rmab_agents.reading.panels import read_panel

FLOWS = "stop,period,arrivals\nb,7,1\na,7,0\na,8,2.5\nb,8,4\nb,8,3\n"


def test_states_come_as_steps_by_arms(folder):
    text = "arm,period,state\nb,3,1\na,3,0\na,4,\nb,4,2\nb,4,0\n"
    panel = read_panel(write(folder / "panel.csv", text))
    assert (panel.values.tolist(), panel.labels, panel.bins) == ([[0, 1], [-1, 2]], list("012"), None)
    assert "1 row(s) were merged" in panel.notes[-1]
    assert "highest state" in panel.notes[-1]


@pytest.mark.parametrize(("text", "wide"), [(FLOWS, False), ("stop,7,8\na,0,2.5\nb,1,7\n", True)])
def test_amounts_are_summed_within_a_period(folder, text, wide):
    panel = read_panel(write(folder / "panel.csv", text), "arrivals", bins="1,5", wide=wide)
    assert (panel.values.tolist(), len(panel.labels), panel.bins) == ([[0, 1], [2.5, 7]], 3, [1, 5])


AMOUNTS = {"amounts": "arrivals", "bins": [1]}


def ones(times):
    return pd.DataFrame([(stop, time, 1) for stop in "ab" for time in times], columns=["stop", "time", "arrivals"])


@pytest.mark.parametrize(
    ("times", "period"),
    [
        (pd.date_range("2024-01-03", periods=6, freq="7D"), "week"),
        (pd.date_range("2024-01-03", periods=6, freq="14D"), "14"),
        (pd.date_range("2024-01-03", periods=6, freq="28D"), "28"),
        (pd.date_range("2024-01-03", periods=6, freq="ME"), "month"),
        (range(3, 39, 6), "6"),
    ],
)
def test_evenly_spaced_times_are_offered_a_period_that_works(times, period):
    for rows in (ones(times), ones(times).drop(index=2)):
        with pytest.raises(ValueError, match=f"give --period {period}$"):
            read_panel(rows, **AMOUNTS)
    assert read_panel(ones(times), **AMOUNTS, period=period).values.tolist() == [[1, 1]] * 6


def test_a_misspelt_id_is_named_as_the_cause_of_holes():
    rows = ones(range(8))
    rows.loc[11, "stop"] = "bb"
    with pytest.raises(ValueError, match="check the spelling of 'bb'"):
        read_panel(rows, **AMOUNTS)


def test_a_panel_of_working_days_is_told_that_whole_periods_are_missing():
    with pytest.raises(ValueError, match=r"none for 2024-01-06.*only whole periods"):
        read_panel(ones(pd.bdate_range("2024-01-01", periods=10)), **AMOUNTS)


@pytest.mark.parametrize(
    ("start", "end", "period", "short"),
    [
        ("2024-01-03", "2024-01-28", "week", ["2024-01-01 has 10"]),
        ("2024-01-01", "2024-01-09", "week", ["2024-01-08 has 4"]),
        ("2024-01-01", "2024-02-29", 30, ["2023-12-19 has 34", "2024-02-17 has 26"]),
        ("2023-02-01", "2023-04-30", "month", []),
    ],
)
def test_a_period_that_the_log_covers_in_part_is_named(start, end, period, short):
    notes = read_panel(ones(pd.date_range(start, end)), **AMOUNTS, period=period).notes
    assert [note.removeprefix("The period from ").split(" rows")[0] for note in notes if "only part" in note] == short


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (FLOWS + "a,9,1", AMOUNTS, r"'b' has none for 9 \(1 of 6"),
        (as_csv(), {"states": STATES}, "'P1' has none for 2023-11-21.*--period"),
        (as_csv(ROWS[:5]), {"states": STATES}, "at least 2 periods"),
        (FLOWS + "a,8,-1", AMOUNTS, "line 7.*0 or more"),
        (FLOWS + "a,8,", AMOUNTS, "line 7.*blank.*--relabel =0"),
        (FLOWS + "a,9,1\nb,9,?", AMOUNTS | {"skip_bad_rows": True}, "'b' has none for 9.*correct the 1 row"),
        ("stop,7,8\na,0,1\nb,1,\n", {"wide": True}, "write -1 in the empty cells"),
        ("stop,7,8\na,0,1\nb,1,\n", AMOUNTS | {"wide": True}, "write 0 in the empty cells"),
        ("day,11,14,20\n2024-01-01,0,1,1\n2024-01-02,1,0,1\n", {"wide": True}, "transpose"),
        (FLOWS, {"amounts": "arrivals"}, "rising --bins"),
        (FLOWS, AMOUNTS | {"bins": "5,1"}, "rising --bins"),
        (FLOWS, AMOUNTS | {"amounts": "people"}, "--amounts 'people' is not a column"),
        (FLOWS, AMOUNTS | {"state": "arrivals"}, "place of --state"),
        (FLOWS, {"features": "stop"}, "leave out"),
    ],
)
def test_what_cannot_be_replayed_is_refused(folder, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_panel(write(folder / "panel.csv", text), **options)
