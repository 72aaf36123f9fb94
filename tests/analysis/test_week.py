"""The routine of a team: closed cases, teams and days, forms, updates, unanswered calls and audits."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import Said, refused, rmab

from rmab_agents import Model, backtest, fit, read_log

STATES = ["low", "some, or more", "full"]
N, MONDAY = 45, pd.Timestamp("2024-04-01")
ROSTER = pd.DataFrame(
    {
        "site": ["007", "=2+2", *(f"S{number:02}" for number in range(2, N))],
        "team": ["north", "south/east", "North"] * (N // 3),
        "phone": [f"0{number}99 555" for number in range(N)],
        "tongue": ["Manx"] * 2 + ["Welsh"] * 13 + ["English"] * 30,
    }
)
PACE = np.where(ROSTER["tongue"] == "English", 0.2, 0.02)


def found(arm, wait, rng):
    return STATES[min(2, rng.binomial(wait, PACE[arm]))]


@pytest.fixture(scope="module")
def rows():
    """Ten calls on each weekday of twelve weeks. One in ten fails."""
    rng, last, rows = np.random.default_rng(0), np.full(N, MONDAY - pd.Timedelta(days=90)), []
    for day in pd.bdate_range(end=MONDAY - pd.Timedelta(days=1), periods=60):
        for arm in rng.choice(N, 10, replace=False):
            is_reached = rng.random() < 0.9
            rows.append((ROSTER["site"][arm], day, found(arm, (day - last[arm]).days, rng) if is_reached else ""))
            last[arm] = day if is_reached else last[arm]
    return pd.DataFrame(rows, columns=["site", "date", "status"])


@pytest.fixture(scope="module")
def model(rows):
    return fit(rows, states=STATES, closed="gone")


def newer(*rows):
    return pd.DataFrame(rows, columns=["site", "date", "status"])


def listed(plan):
    return set(plan["arm"])


def test_a_closed_case_stays_out_until_a_sighting_reopens_it(model):
    closed = model.update(
        newer(("S05", "2024-04-01", "Gone"), ("S06", "2024-04-01", "gone"), ("S05", "2024-04-02", ""))
    )
    assert listed(closed.plan(N)) == set(model.arms) - {"S05", "S06"}
    assert closed.make_env().unwrapped.problem.n_arms == N - 2
    assert closed.attempts.sum() == model.attempts.sum() + 1  # a closing is no failure
    assert "S06" in listed(closed.update(newer(("S06", "2024-04-03", "low"))).plan(N))
    assert listed(model.plan(N, roster=ROSTER[:9], only_roster=True)) == set(ROSTER["site"][:9])


def test_a_state_that_nothing_follows_is_named_and_can_close_a_case(rows):
    ended = pd.concat([rows, newer(*((site, MONDAY, "shut") for site in ("S05", "S06")))])
    plain = fit(ended, states=[*STATES, "shut"], pooling="full")
    assert plain.warnings[0] == Said("states_final")
    assert plain.warnings[0] == Said("states_final", states=["shut"], labels="shut")
    closing = fit(ended, states=[*STATES, "shut"], pooling="full", closed=["shut"])
    assert closing.n_transitions == plain.n_transitions
    assert Said("states_final") not in closing.warnings
    assert listed(closing.plan(N)) == listed(plain.plan(N, closed="shut")) == set(plain.arms) - {"S05", "S06"}


def test_each_team_gets_its_best_arms(model):
    every = model.plan(N, roster=ROSTER, keep="team")
    plan = model.plan({"NORTH": 4, "south/east": 2}, roster=ROSTER, by="team")
    for team, budget in (("north", 4), ("south/east", 2)):
        best = every["arm"][every["team"].str.lower() == team][:budget]
        assert plan["arm"][plan["team"] == team].tolist() == best.tolist()
    assert plan["rank"].tolist() == [1, 2, 3, 4, 1, 2]


def test_an_idle_team_and_an_arm_with_none_are_named(model):
    roster = ROSTER.assign(team=["solo", "", *ROSTER["team"][2:]])
    plan = model.plan(N, roster=roster, by="team", exclude="007")
    assert listed(plan) == set(model.arms) - {"007", "=2+2"}
    no_team, idle = plan.attrs["warnings"]
    assert no_team == Said("arms_without_team", column="team")
    assert no_team == Said("arms_without_team", arms=["=2+2"])
    assert "'solo'" in idle


@pytest.mark.parametrize(
    ("budget", "keywords", "message"),
    [
        ("north=2,west=1", {"by": "team"}, Said("budget_unknown_team", unknown=["west"], column="team")),
        ("north=2", {"by": "team"}, Said("budget_forgets_team", column="team", teams=["south/east"])),
        ("north=2,north=3", {"by": "team"}, Said("budget_repeats_team")),
        ("north=2", {}, Said("budget_needs_teams")),
        ("3,4", {}, Said("bad_budget")),
        (3, {"by": "squad"}, Said("column_not_given", setting="by", name="squad")),
        (3, {"by": "team", "fair": "Team"}, Said("by_and_fair")),
        (3, {"only_roster": True, "roster": None}, Said("only_roster_alone")),
        (3, {"workdays": "t"}, Said("bad_workdays")),
        (3, {"periods": 0}, Said("not_whole")),
        (3, {"keep": "reason", "roster": ROSTER.assign(reason="x")}, Said("column_is_ours")),
        (9, {"max_age": 5, "workdays": "mon-fri"}, Said("max_age_cannot_be_kept", least=6, n_off=2)),
    ],
)
def test_a_request_that_cannot_be_met_says_why(model, budget, keywords, message):
    with refused(message):
        model.plan(budget, **{"roster": ROSTER} | keywords)


def test_each_day_of_a_schedule_allows_for_the_days_before(model):
    week = model.plan(6, periods=5, workdays="mon-fri")
    assert week["date"].unique().tolist() == [f"2024-04-0{day}" for day in range(1, 6)]
    monday, tuesday = (week[week["date"] == day] for day in ("2024-04-01", "2024-04-02"))
    assert monday["arm"].tolist() == model.plan(6, MONDAY)["arm"].tolist()
    rest = model.plan(N, "2024-04-02", exclude=monday["arm"]).set_index("arm")
    assert not listed(monday) & listed(tuesday)
    np.testing.assert_allclose(tuesday["index"], rest["index"][:6], rtol=0.02)
    rest = rest.loc[tuesday["arm"]]
    np.testing.assert_allclose(tuesday["expected_reward"], rest["expected_reward"], rtol=0.02)
    assert Said("days_never_logged", days=["Saturday"]) in model.plan(6).attrs["notes"]
    assert "Saturday" not in " ".join(week.attrs["notes"])


def test_a_second_planned_look_is_forecast_through_the_first(rows):
    """Where a contact only looks, planning one changes no forecast."""
    model = fit(rows, states=STATES, contact="none", pooling="full")
    twice, once = model.plan(N, MONDAY, periods=2)[N:], model.plan(N, "2024-04-02")
    np.testing.assert_allclose(*(plan.sort_values("arm")["expected_reward"] for plan in (twice, once)), rtol=0.01)


def test_the_longest_wait_holds_across_days_off(model):
    def longest(**keywords):
        plan = model.plan(9, periods=40, workdays="mon-fri", **keywords).astype({"date": "datetime64[s]"})
        settled = plan[plan["date"] >= MONDAY + pd.Timedelta(days=7)]
        return settled.groupby("arm")["date"].diff().dt.days.max() - 1, settled["arm"].nunique()

    assert longest(max_age=9) == (9, N)
    assert longest()[0] > 9
    assert model.plan(9, MONDAY, max_age=5).attrs["warnings"][0] == Said("max_age_cannot_be_kept")


@pytest.mark.parametrize("pooling", ["partial", "none"])
@pytest.mark.parametrize("period", ["day", "week"])
def test_rows_day_by_day_give_the_plan_of_all_at_once(rows, period, pooling, tmp_path):
    rows = rows.assign(site=rows["site"].mask(rows.index % 50 == 49, "new " + (-rows.index).astype(str)))
    model = daily = fit(rows[:470], states=STATES, period=period, pooling=pooling, season="none")
    for _, day in rows[470:].groupby("date"):
        daily.update(day).update(day).save(tmp_path / "model.npz")
        daily = Model.load(tmp_path / "model.npz")
    for other in (model.update(rows).plan(N), model.plan(N, log=rows[470:])):
        pd.testing.assert_frame_equal(daily.plan(N), other)


def test_a_later_row_corrects_its_own_visit_and_no_other_in_the_week(rows):
    model = fit(rows, states=STATES, period="week", pooling="full")
    full, wrong = newer(("S05", "2024-04-01", "full")), newer(("S05", "2024-04-01", "low"))

    def state(*logs):
        return model.plan(N, log=list(logs)).set_index("arm").loc["S05", "last_state"]

    assert state(full, wrong.assign(date="2024-04-03")) == "full"
    assert state(full, wrong) == "low"
    assert Said("visits_corrected", n=1) in model.update(full).update(wrong).log.notes


def test_missing_days_are_a_hole_and_a_weekend_is_not(model):
    assert not model.plan(3, log=newer(("S05", "2024-04-01", "low"))).attrs["warnings"]
    assert model.plan(3, log=newer(("S05", "2024-04-02", "low"))).attrs["warnings"][0] == Said("rows_may_be_missing")


def test_unanswered_calls_sink_an_arm_for_a_while(model):
    best = model.plan(1, "2024-04-21")["arm"][0]
    tried = model.update(newer(*((best, MONDAY + pd.Timedelta(days=day), "") for day in range(20))))
    soon, later = (tried.plan(N, date).set_index("arm") for date in ("2024-04-21", "2025-04-21"))
    assert soon.loc[best, "rank"] > 25
    assert "20 failed attempts" in soon.loc[best, "reason"]
    assert later.loc[best, "index"] > 5 * soon.loc[best, "index"]
    assert best in " ".join(tried.plan(3).attrs["notes"])
    plan = model.plan(N)
    assert plan.attrs["expected_total"] == pytest.approx(0.9 * plan["expected_reward"].sum(), rel=0.03)


def test_an_audit_counts_the_list_and_changes_nothing(model):
    plain, plan = model.plan(5, periods=5), model.plan(5, periods=5, roster=ROSTER, audit="tongue")
    pd.testing.assert_frame_equal(plan, plain)
    english, welsh = plan.attrs["audit"]["tongue"]["groups"]
    share = plan["arm"].isin(ROSTER["site"][ROSTER["tongue"] == "Welsh"]).mean()
    assert (welsh["share_open"], welsh["share_listed"]) == pytest.approx((13 / N, share))
    assert welsh["flags"] == english["flags"] == ["listed"]
    assert plan.attrs["warnings"][1] == Said("audit_gap", group="Welsh")
    assert "Manx" not in json.dumps(plan.attrs)


def test_a_backtest_audits_without_showing_the_model(rows, tmp_path):
    result = backtest(rows.merge(ROSTER), states=STATES, pooling="full", audit="tongue", report=tmp_path / "r.html")
    assert {row["group"] for row in result.audit["tongue"]["groups"]} == {"Welsh", "English"}
    assert "Welsh" in (tmp_path / "r.html").read_text(encoding="utf-8")
    result.model.save(tmp_path / "model.npz")
    assert b"Welsh" not in (tmp_path / "model.npz").read_bytes()


def test_fair_shares_are_kept_in_each_team_and_have_a_price(model):
    keywords = {"periods": 9, "roster": ROSTER, "by": "team", "keep": "tongue"}
    fair, free = (
        model.plan({"north": 6, "south/east": 3}, fair="tongue", **keywords),
        model.plan({"north": 6, "south/east": 3}, **keywords),
    )
    owed = ROSTER["tongue"].value_counts() * len(fair) / N
    assert (fair["tongue"].value_counts() - owed).abs().max() <= 1.5
    assert fair.groupby(["date", "team"]).size().tolist() == [6, 3] * 9
    assert fair.attrs["fair"]["expected_total_without"] == pytest.approx(free.attrs["expected_total"])
    assert fair.attrs["expected_total"] < free.attrs["expected_total"]
    fair, free = model.plan(9, roster=ROSTER, fair="tongue"), model.plan(9)
    assert fair.attrs["fair"]["cost"] == pytest.approx(free["index"].sum() - fair["index"].sum())
    assert fair.attrs["fair"]["cost"] > 0


def test_a_small_group_gets_its_share_of_daily_lists(model):
    dates = pd.bdate_range(MONDAY, periods=22)
    lists = pd.concat(
        model.plan(1, date, roster=ROSTER, fair="tongue", keep="tongue", workdays="mon-fri") for date in dates
    )
    assert (lists["tongue"] == "Welsh").sum() == pytest.approx(22 * 13 / N, abs=1)


def test_a_form_that_staff_have_rearranged_is_read_and_kept(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("model.npz")
    ROSTER.to_csv("roster.csv", index=False)
    command = "plan model.npz --budget 2 --by team --roster roster.csv --date 2024-04-01 --form --out week.xlsx"
    rmab(*command.split())
    book = openpyxl.load_workbook("week.xlsx")
    for sheet in book.worksheets[:2]:
        sheet.cell(2, 5, "full")
        sheet.insert_cols(2)
    book.save("week.xlsx")
    assert "would be lost" in rmab(*command.split()).stderr
    book.worksheets[1].insert_rows(1)
    book.worksheets[1]["A1"] = "Week 14"
    book.save("week.xlsx")
    assert "Stored 2 new" in rmab("update", "model.npz", "week.xlsx").stdout
    newer(("S05", "2025-04-01", "low")).to_csv("slip.csv", index=False)
    assert "doubtful" in rmab("update", "model.npz", "slip.csv").stderr


def test_four_weeks_of_plan_fill_in_and_update(model, rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("model.npz")
    ROSTER.to_csv("roster.csv", index=False)
    rng, truth, number = np.random.default_rng(1), [], pd.Index(ROSTER["site"]).get_loc
    plan = "plan model.npz --budget north=4,south/east=2 --by team --roster roster.csv --periods 5 --workdays mon-fri"
    for week in range(4):
        command = *plan.split(), "--keep", "phone", "--form", "--out", f"{week}.xlsx"
        assert rmab(*command).exit_code == 0
        book = openpyxl.load_workbook(f"{week}.xlsx")
        *sheets, choices = book.worksheets
        assert [sheet.title for sheet in sheets] == ["north", "south east"]
        assert [cell.value for cell in choices["A"]] == [*STATES, "no answer", "gone"]
        for sheet in sheets:
            assert sheet.data_validations.dataValidation[0].formula1 == "'choices'!$A$1:$A$5"
            assert sheet.sheet_properties.pageSetUpPr.fitToPage
            for _, arm, _, phone, date, result, *_ in sheet.iter_rows(min_row=2, max_row=sheet.max_row - 5):
                assert phone.value == ROSTER["phone"][number(arm.value)]
                result.value = rng.choice([None, "no answer", found(number(arm.value), 5, rng)], p=[0.1, 0.1, 0.8])
                if (week, sheet.title, result.row) == (0, "north", sheet.max_row - 5):
                    result.value, gone = "gone", arm.value
                assert week == 0 or arm.value != gone
                truth += [(arm.value, f"{date.value:%Y-%m-%d}", result.value)] * bool(result.value)
        book.save(f"{week}.xlsx")
        assert "would be lost" in rmab(*command).stderr
        for _ in range(2):
            assert rmab("update", "model.npz", f"{week}.xlsx").exit_code == 0

    at_once = model.update(newer(*truth), missing="no answer")
    pd.testing.assert_frame_equal(Model.load("model.npz").plan(N), at_once.plan(N))
    assert b"99 555" not in (tmp_path / "model.npz").read_bytes()
    again = read_log([rows, *(f"{week}.xlsx" for week in range(4))], states=STATES, closed="gone")
    np.testing.assert_equal(again.visits[:7], at_once.log.visits[:7])


def test_a_form_in_a_csv_keeps_its_ids_and_takes_bins_by_name_or_number(rows, tmp_path):
    litres = rows["status"].map(dict(zip(STATES, (1, 20, 70), strict=True)))
    model = fit(rows.assign(status=litres), bins=[10, 50], pooling="full", encoding="cp1252")
    model.save(tmp_path / "model.npz")
    rmab("plan", tmp_path / "model.npz", "--budget", N, "--date", "2024-04-01", "--form", "--out", tmp_path / "a.csv")
    assert model.update(tmp_path / "a.csv").last_period == model.last_period
    form = pd.read_csv(tmp_path / "a.csv", dtype=str)
    form["result"] = form["arm"].map({"'=2+2": "10 to 50", "007": "61.5", "S02": "No answer"})
    form.to_csv(tmp_path / "a.csv", index=False, encoding="utf-8-sig")
    today = model.update(tmp_path / "a.csv").log.during(start=model.last_period + 1)
    assert dict(zip(np.array(today.arms)[today.arm], today.state, strict=True)) == {"=2+2": 1, "007": 2, "S02": -1}
