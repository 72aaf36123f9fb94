import datetime
import inspect
import json

import pytest
from helpers import Said, refused
from tables import ROWS, as_csv, entries, expected

from rmab_agents import read_log


def series(values, name="result", times=None):
    rows = zip(times or range(len(values)), values, strict=True)
    return as_csv([("a", *row) for row in rows], ("site", "time", name))


def test_falling_bins_put_the_lowest_values_highest_and_keep_the_worst_of_a_period(load):
    text = series([96, 95, 90, 85, 60, 100], "score", times=[0, 1, 2, 3, 4, 4])
    log = load(text, bins="95,85")
    assert (log.state.tolist(), log.states) == ([0, 0, 1, 1, 2], ["95 or more", "85 to 95", "under 85"])
    assert load(text, bins="85,95").notes[0] == Said("high_scores_first")


def test_a_limit_goes_to_its_bin(load):
    text = series(["<10", "< 100", "≤99.5", "150", ">235", ">=2,400.0"])
    assert load(text, bins="100,235").state.tolist() == [0, 0, 0, 1, 2, 2]
    assert load(text, bins="235,100").state.tolist() == [2, 2, 2, 1, 0, 0]


@pytest.mark.parametrize("value", ["<101", "<=100", ">234", ">5"])
def test_a_limit_that_straddles_an_edge_is_refused(load, value):
    with refused("limit_spans_bins", place="line 3"):
        load(series([1, value]), bins="100,235")


@pytest.mark.parametrize(
    "relabel", [{"Moist, a bit": "damp", ">=5": "wet", 9: None}, ["moist, a bit=DAMP", ">=5=wet", "9.0="]]
)
def test_several_labels_can_mean_one_state(load, folder, relabel):
    log = load(series(["dry", "Moist, a bit", "damp", ">=5", "9"]), relabel=relabel)
    assert log.state.tolist() == [0, 1, 1, 2, -1]
    assert read_log(folder / "log", **json.loads(json.dumps(log.options))).rows == log.rows


def test_relabelling_comes_before_bins_and_a_misspelt_label_is_named(load):
    log = load(series(["ND", 50]), bins=[10], relabel={"nd": 0, "TNCT": 999})
    assert log.state.tolist() == [0, 1]
    assert log.notes[-1] == Said("label_unused", labels=["TNCT"])
    with refused("bad_relabelling"):
        load(series(["dry"]), relabel="dry")


@pytest.mark.parametrize(
    ("values", "warns"), [([116, 101, 435], True), ([1, 2, 3, 9], True), ([1, 2, 3], False), ([0, 50, 100], False)]
)
def test_the_order_of_codes_is_not_assumed_in_silence(load, values, warns):
    assert [warning == Said("states_look_like_codes") for warning in load(series(values), states=None).warnings] == [
        True
    ] * warns
    assert not load(series(values), states=values).warnings


MONTHS = {
    "{d} de {m} de {y}": ("noviembre", "diciembre", "enero"),
    "mar, {d} {m} {y}": ("nov", "dic", "ene"),
    "le {d} {m} {y} à 9h30": ("novembre", "décembre", "janvier"),
    "{d}. {m} {y}": ("November", "Dezember", "Januar"),
    "{d}-{m}-{y}": ("nov", "dez", "jan"),
    "{d} {m} {y}": ("listopada", "grudnia", "stycznia"),
    "{d} {m} {y} г.": ("ноября", "декабря", "января"),
    "{y}. {m} {d}.": ("november", "december", "január"),
    "{d}/{m}/{y} 10:15": ("NOV", "DIC", "GEN"),
}


@pytest.mark.parametrize("form", MONTHS)
def test_month_names_are_read_in_other_languages(load, form):
    names = dict(zip((11, 12, 1), MONTHS[form], strict=True))
    rows = [(arm, form.format(d=day.day, m=names[day.month], y=day.year), state) for arm, day, state in ROWS]
    assert entries(load(as_csv(rows))) == expected()


@pytest.mark.parametrize(
    "times", [["Dec-23", "Jan-24"], ["dic 23", "ene 24"], ["12/2023", "1/2024"], ["décembre 2023", "janv. 2024"]]
)
def test_months_without_a_day_are_periods(load, times):
    log = load(series(["dry", "wet"], times=times))
    assert (entries(log), log.clock.period) == ([("a", "2023-12-01", 0), ("a", "2024-01-01", 2)], "month")


@pytest.mark.parametrize("step", [1, 7])
def test_days_without_a_year_are_not_taken_for_months(load, step):
    days = [f"{datetime.date(2024, 1, 1) + datetime.timedelta(n):%b-%d}" for n in range(0, 200, step)]
    with refused("day_or_year"):
        load(series(["dry"] * len(days), times=days))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1251", "Дача Орлова"), ("cp1253", "Γιώργος Παπάς"), ("cp1250", "Łukasz Wałęsa"), ("cp1252", "Søren Núñez")],
)
def test_one_name_is_enough_to_find_a_code_page(load, encoding, name):
    log = load(as_csv().replace("P1", name).encode(encoding))
    assert name in log.arms
    assert name in log.notes[0]


def test_ids_that_nearly_match_are_named(load):
    assert load(as_csv() + "p2,2024-01-01,dry").notes[0] == Said("ids_kept_apart", groups=["'P2' and 'p2'"])


def test_the_keywords_are_listed_and_checked():
    assert {"source", "arm", "relabel", "wide", "roster"} <= inspect.signature(read_log).parameters.keys()
    with pytest.raises(TypeError, match="'arms'"):
        read_log("log.csv", arms="site")


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ([62.5, 80, 97, "999.0", 999], "'999'"),
        ([0, 4, 10, 99], "'99'"),
        ([3, 500, 41, -99], "'-99'"),
        ([3, 500, 41, 8888, 9998], "'8888', '9998'"),
        ([40, 650, 999, 999, 999], "'999'"),
        ([0, 4.5, 10, 999.9], "'999.9'"),
        ([0, 4.5, 10, 98.9], None),
        ([0, 50, 75, 99], None),
        ([20, 700, 999], None),
    ],
)
@pytest.mark.parametrize("flag", ["bins", "collected"])
def test_a_code_among_measurements_is_named(load, values, code, flag):
    options = {"bins": [60]} if flag == "bins" else {"collected": "result", "states": None}
    if flag == "collected" and code == "'-99'":
        with refused("not_an_amount"):
            load(series(values), **options)
        return
    warnings = load(series(values), **options).warnings
    assert warnings == ([Said("code_read_as_measurement", codes=code.replace("'", "").split(", "))] if code else [])
    assert not load(series(values), missing="999,99,-99,8888,999.9", closed=9998, **options).warnings


@pytest.mark.parametrize(("encoding", "name"), [("cp1254", "Yılmaz"), ("cp1250", "Dvořák"), ("cp1254", "Doğan")])
def test_the_note_on_a_code_page_shows_the_ids_that_it_damaged(load, encoding, name):
    names = [f"Müller {n}" for n in range(30)] + [name]
    text = as_csv(
        [(arm, "2024-01-01", "dry", "“später” – vielleicht…") for arm in names], ("site", "date", "status", "x")
    )
    log = load(text.encode(encoding))
    (damaged,) = set(log.arms) - set(names)
    assert f"as in {damaged!r}" in log.notes[0]
    assert load(text.encode(encoding), encoding=encoding).arms == sorted(names)


@pytest.mark.parametrize("form", ["{d}th of {m} {y}", "{d}{m}{y}:09:30:00", "mar {d} {m} {y}", "{d}-{m}-{short}"])
def test_a_weekday_an_ordinal_or_a_short_year_does_not_hide_the_month(load, form):
    log = load(series(["dry"], times=[form.format(d=5, m="mar", y=1972, short=72)]))
    assert entries(log) == [("a", "1972-03-05", 0)]


def test_a_keyword_that_is_none_was_not_given(load):
    keywords = dict.fromkeys(inspect.signature(read_log).parameters.keys() - {"source", "states", "bins"})
    assert entries(load(as_csv(), **keywords)) == expected()


@pytest.mark.parametrize("text", ["01Oct2024", "Tue Oct 01 2024 10:00:00 GMT+0200 (CEST)", "20241001T0930"])
def test_dates_as_programs_write_them(load, text):
    assert entries(load(series(["dry"], times=[text]) + "\x1a\r\n")) == [("a", "2024-10-01", 0)]
