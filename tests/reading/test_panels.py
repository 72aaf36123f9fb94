import pytest
from tables import ROWS, STATES, as_csv, write

from rmab_agents.reading.panels import read_panel

FLOWS = "stop,period,arrivals\nb,7,1\na,7,0\na,8,2.5\nb,8,4\nb,8,3\n"


def test_states_come_as_steps_by_arms(folder):
    text = "arm,period,state\nb,3,1\na,3,0\na,4,\nb,4,2\nb,4,0\n"
    panel = read_panel(write(folder / "panel.csv", text))
    assert (panel.values.tolist(), panel.n_states, panel.bins) == ([[0, 1], [-1, 2]], 3, None)
    assert "1 row(s) were merged" in panel.notes[-1]
    assert "highest state" in panel.notes[-1]


@pytest.mark.parametrize(("text", "wide"), [(FLOWS, False), ("stop,7,8\na,0,2.5\nb,1,7\n", True)])
def test_amounts_are_summed_within_a_period(folder, text, wide):
    panel = read_panel(write(folder / "panel.csv", text), "arrivals", bins="1,5", wide=wide)
    assert (panel.values.tolist(), panel.n_states, panel.bins) == ([[0, 1], [2.5, 7]], 3, [1, 5])


AMOUNTS = {"amounts": "arrivals", "bins": [1]}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (FLOWS + "a,9,1", AMOUNTS, r"'b' has none for 9 \(1 of 6"),
        (as_csv(), {"states": STATES}, "'P1' has none for 2023-11-21.*--period"),
        (as_csv(ROWS[:5]), {"states": STATES}, "at least 2 periods"),
        (FLOWS + "a,8,-1", AMOUNTS, "line 7.*0 or more"),
        (FLOWS + "a,8,", AMOUNTS, "line 7.*0 or more"),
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
