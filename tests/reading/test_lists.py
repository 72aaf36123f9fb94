import pandas as pd
import pytest
from helpers import Said, refused
from tables import ARMS, ROWS, as_csv, workbook, write

from rmab_agents.notes import warnings_in
from rmab_agents.options import ReadOptions
from rmab_agents.reading.lists import Typed, ids_to_exclude

NAMES = ["Lee, Ada", "Ng, Bo", "Lee", "=x"]
NUMBERS = ["1", "2", "3", "004"]


@pytest.mark.parametrize(
    ("text", "known", "ids"),
    [
        ("rank,arm,index\n1,4,2\n2,3,1\n", NUMBERS, ["004", "3"]),
        ("row;Site;visits\n1;3;2\n", NUMBERS, ["3"]),
        ("Closed cases\n\nno,user_id,person ref\n1,2,3\n2,1,4\n", NUMBERS, ["3", "004"]),
        ("1,4\n2,3\n", NUMBERS, ["004", "3"]),
        ("reason,who left\nmoved,P2\ndied,P9\n", ARMS, ["P2", "P9"]),
        ("P1,moved\nP2,\n", ARMS, ["P1", "P2"]),
        ("site\nP1, moved away\n", ARMS, ["P1"]),
        ("P1,P3,p4\n", ARMS, ["P1", "P3", "P4"]),
        ("Lee, Ada\nNg, Bo\n", NAMES, NAMES[:2]),
        ('site\n"Lee, Ada"\nNg, Bo\nN/A\n', NAMES, NAMES[:2]),
        ("Lee, Ada\n", NAMES, NAMES[:1]),
        ("rank,arm\n1,'=x\n", NAMES, ["=x"]),
    ],
)
def test_a_lists_ids_are_found(folder, text, known, ids):
    notes = []
    assert ids_to_exclude(write(folder / "list.csv", text), ReadOptions(arm="site"), known, notes) == ids
    assert Said("exclude_matches_nobody") not in notes


def test_a_list_may_be_a_workbook_a_frame_or_typed(folder):
    workbook(Closed=[["rank", "arm"], [1, "Ng, Bo"]]).save(folder / "list.xlsx")
    items = [folder / "list.xlsx", pd.DataFrame({"arm": ["=x"]}), Typed("Lee, Ada,Lee"), "Poe, Cy"]
    assert ids_to_exclude(items, ReadOptions(), NAMES, []) == ["Ng, Bo", "=x", "Lee, Ada", "Lee", "Poe, Cy"]


def test_a_list_has_the_logs_columns_of_ids(folder):
    path = write(folder / "list.csv", "Street,why,Name\n1 Elm,sold,Deli\n")
    known = ["Deli | 1 Elm", "Deli | 2 Elm"]
    assert ids_to_exclude(path, ReadOptions(arm=["name", "street"]), known, []) == known[:1]


def test_a_list_whose_columns_are_alike_is_asked_about(folder):
    with refused("id_column_ambiguous"):
        ids_to_exclude(write(folder / "list.csv", "a,b\n3,2\n2,3\n"), ReadOptions(), NUMBERS, [])


@pytest.mark.parametrize("text", ["", "site\n", "Q1\nQ2\n"])
def test_a_list_that_matches_nobody_is_warned_of(folder, text):
    notes = []
    ids_to_exclude(write(folder / "list.csv", text), ReadOptions(), ARMS, notes)
    assert warnings_in(notes) == [Said("exclude_matches_nobody")]


@pytest.mark.parametrize(
    ("text", "new"),
    [
        ("site\nP1\nP6\n", "P6"),
        ("P6\np1\n", "P6"),
        ("site\nP1\nLee, Ada\n", "Lee, Ada"),
        ("Our plots\nno,owner,plot ref\n1,Ann,P1\n2,Bo,P6\n3,Cy,N/A\n,,Total\n", "P6"),
    ],
)
def test_a_roster_adds_arms_never_seen(load, folder, text, new):
    log = load(as_csv(), roster=write(folder / "roster.csv", text))
    assert (log.arms, len(log.arm)) == (sorted([*ARMS, new]), len(ROWS))
    assert (Said("not_ids_skipped", names=["N/A", "Total"]) in log.notes) == ("N/A" in text)
