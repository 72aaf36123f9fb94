import pandas as pd
import pytest
from helpers import Said, refused
from tables import ROWS, STATES, as_csv, write

from rmab_agents.notes import UserError
from rmab_agents.reading.panels import read_panel

FLOWS = "stop,period,arrivals\nb,7,1\na,7,0\na,8,2.5\nb,8,4\nb,8,3\n"


def test_states_come_as_steps_by_arms(folder):
    text = "arm,period,state\nb,3,1\na,3,0\na,4,\nb,4,2\nb,4,0\n"
    panel = read_panel(write(folder / "panel.csv", text))
    assert (panel.values.tolist(), panel.labels, panel.bins) == ([[0, 1], [-1, 2]], list("012"), None)
    assert panel.notes[-1] == Said("panel_states_merged", n=1)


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
        with pytest.raises(UserError, match=f"period='?{period}'?$"):
            read_panel(rows, **AMOUNTS)
    assert read_panel(ones(times), **AMOUNTS, period=period).values.tolist() == [[1, 1]] * 6


def test_a_misspelt_id_is_named_as_the_cause_of_holes():
    rows = ones(range(8))
    rows.loc[11, "stop"] = "bb"
    with refused("panel_has_holes", arm="bb"):
        read_panel(rows, **AMOUNTS)


def test_a_panel_of_working_days_is_told_that_whole_periods_are_missing():
    with refused("panel_has_holes", date="2024-01-06"):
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
    assert ["{date} has {n}".format(**note.facts) for note in notes if note.code == "short_period"] == short


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (FLOWS + "a,9,1", AMOUNTS, Said("panel_has_holes", arm="b", date="9", n=1, n_cells=6)),
        (as_csv(), {"states": STATES}, Said("panel_has_holes", arm="P1", date="2023-11-21")),
        (as_csv(ROWS[:5]), {"states": STATES}, Said("panel_has_one_period")),
        (FLOWS + "a,8,-1", AMOUNTS, Said("not_a_flow", place="line 7")),
        (FLOWS + "a,8,", AMOUNTS, Said("blank_flow", place="line 7")),
        (FLOWS + "a,9,1\nb,9,?", AMOUNTS | {"skip_bad_rows": True}, Said("panel_has_holes", arm="b", date="9", n=1)),
        ("stop,7,8\na,0,1\nb,1,\n", {"wide": True}, Said("panel_has_holes")),
        ("stop,7,8\na,0,1\nb,1,\n", AMOUNTS | {"wide": True}, Said("panel_has_holes")),
        ("day,11,14,20\n2024-01-01,0,1,1\n2024-01-02,1,0,1\n", {"wide": True}, Said("panel_has_holes")),
        (FLOWS, {"amounts": "arrivals"}, Said("amounts_need_bins")),
        (FLOWS, AMOUNTS | {"bins": "5,1"}, Said("amounts_need_bins")),
        (FLOWS, AMOUNTS | {"amounts": "people"}, Said("no_such_column", name="people")),
        (FLOWS, AMOUNTS | {"state": "arrivals"}, Said("amounts_and_state")),
        (FLOWS, {"features": "stop"}, Said("not_for_a_replay")),
    ],
)
def test_what_cannot_be_replayed_is_refused(folder, text, options, message):
    with refused(message):
        read_panel(write(folder / "panel.csv", text), **options)
