import csv
import datetime
import json
import os
import shlex
import subprocess
import sys
from importlib.metadata import version
from itertools import takewhile

import openpyxl
import pandas as pd
import pytest
from helpers import SAMPLE, SAMPLE_STATES, rmab
from tables import ARMS, DAYS, ROWS, as_csv, workbook, write

from rmab_agents import Model
from rmab_agents.cli.output import progress_bar

HOSTILE = {"SIM-01": "=1+1", "SIM-02": "[bold]x[/red]", "SIM-03": "007", "SIM-04": "農園\x1b[2J", "SIM-05": "@SUM(A1)"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, text = tmp_path_factory.mktemp("cli"), SAMPLE.read_text().replace("plenty", "$plenty_$")
    for name, hostile in HOSTILE.items():
        text = text.replace(name, hostile)
    (folder / "log.csv").write_text(text, encoding="utf-8")
    result = rmab("fit", folder / "log.csv", "--states", "nothing,a little,$plenty_$", "--out", folder / "model.npz")
    assert "Columns: arm 'farm', time 'date', state 'status'" in result.stdout
    assert result.stdout.index("chance of “$plenty_$” goes") < result.stdout.index("log-likelihood")
    assert "Warning" not in result.stdout
    assert not result.stderr  # no progress bar in a pipe
    assert (folder / "model.png").read_bytes().startswith(b"\x89PNG")
    return folder


def json_of(*arguments):
    result = rmab(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def test_help_does_not_load_torch():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "rmab_agents", "--help"], capture_output=True, text=True, check=True
    )
    assert "backtest" in result.stdout
    assert "torch" not in result.stderr


def test_each_command_prints_one_json_object_with_its_keys(folder, tmp_path):
    reading = SAMPLE, "--states", SAMPLE_STATES, "--pooling", "full"
    assert json_of("fit", *reading, "--out", tmp_path / "m.npz").keys() >= {
        "states",
        "n_arms",
        "n_transitions",
        "passive",
        "log_likelihood",
    }
    judged = json_of("backtest", *reading)
    assert judged["log_loss"].keys() == {"model", "pooled", "history", "frequency"}
    assert judged["reward"].keys() >= {"top_half", "bottom_half", "logged", "simulated"}
    assert json_of("plan", folder / "model.npz", "--budget", 3)["contacts"][2].keys() >= {
        "arm",
        "index",
        "expected_reward",
    }
    compared = json_of(
        "compare", "--model", folder / "model.npz", "--steps", 10, "--seeds", 1, "--jobs", 1, "--out", tmp_path
    )
    assert list(compared["agents"]) == ["rb-stein", "rb-stein-paper", "whittle", "myopic", "round-robin", "random"]
    assert compared["agents"]["random"].keys() >= {"reward", "stderr", "share_of_bound"}
    assert compared["upper_bound"] > 0


def test_a_plan_learns_from_a_log_without_torch(folder):
    plan = "plan", folder / "model.npz", "--budget", "3", "--log", folder / "log.csv"
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "rmab_agents", *plan], capture_output=True, text=True, check=True
    )
    assert "Contacts for" in result.stdout
    assert "torch" not in result.stderr


def test_a_backtest_says_what_is_simulated():
    output = rmab("backtest", SAMPLE, "--states", SAMPLE_STATES, "--pooling", "full").stdout
    assert output.startswith("Verdict: ")
    assert "3. Simulation" in output
    assert "not causal" in output


def test_the_version_is_the_installed_one():
    assert rmab("--version").stdout == f"rmab {version('rmab-gym')}\n"


def test_the_commands_that_fit_suggests_run_as_they_stand(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = "--states", "nothing,a little", "--relabel", "plenty=a little", "--monthfirst", "--pooling", "full"
    backtest, plan = (shlex.split(command)[1:] for command in json_of("fit", SAMPLE, *flags)["next"])
    assert set(flags) <= set(backtest)
    assert f"Verdict: {json_of(*backtest)['verdict']}" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(json_of(*plan)["contacts"]) == 9


def test_a_progress_bar_shows_on_a_terminal(monkeypatch):
    reader, writer = pytest.importorskip("pty").openpty()
    monkeypatch.setenv("TERM", "xterm")
    with os.fdopen(writer, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        with progress_bar("Fitting") as progress:
            progress(0.5)
        print("done", file=terminal, flush=True)
        with os.fdopen(reader, "rb") as screen:  # a terminal passes its text on in pieces
            shown = b"".join(takewhile(lambda line: b"done" not in line, screen))
    assert b"Fitting" in shown


def test_any_list_can_be_excluded_and_only_an_untouched_one_replaced(folder):
    header = "rank,arm,last_contact,last_state,expected_reward,reward_low,reward_high,index"
    old = write(folder / "old.csv", f"{header}\n1,SIM-10,2025-08-20,nothing,1,1,1,1\n")
    plan = "plan", folder / "model.npz", "--budget", 60
    assert len(json_of(*plan, "--exclude", old)["contacts"]) == 59
    assert [rmab(*plan, "--out", path).exit_code for path in (old, folder / "new.csv", folder / "new.csv")] == [1, 0, 0]
    pd.read_csv(folder / "new.csv").assign(kg=5).to_csv(folder / "new.csv", index=False, encoding="utf-8-sig")
    assert "would be lost" in rmab(*plan, "--out", folder / "new.csv").stderr


def test_ids_stay_text_wherever_a_plan_goes(folder):
    plan = "plan", folder / "model.npz", "--budget", 60
    shown = rmab(*plan, "--out", folder / "plan.csv").stdout
    assert "[bold]x[/red]" in shown
    assert "\x1b" not in shown
    assert (folder / "plan.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with (folder / "plan.csv").open(encoding="utf-8-sig") as file:
        assert {row["arm"] for row in csv.DictReader(file)} >= {"'=1+1", "'@SUM(A1)", "007"}
    assert [rmab(*plan, "--out", folder / name).exit_code for name in ("plan.csv", "plan.xlsx", "plan.xlsx")] == [
        0,
        0,
        0,
    ]
    cells = {cell.value: cell.data_type for cell in openpyxl.load_workbook(folder / "plan.xlsx").active["B"]}
    assert cells["=1+1"] == cells["007"] == "s"
    assert {row["arm"] for row in json_of(*plan)["contacts"]} >= set(HOSTILE.values())


def test_ids_to_exclude_come_from_a_list_or_a_file(folder):
    (folder / "closed.txt").write_text("007\r\n SIM-10 \r\n", encoding="utf-16")
    closed = "--exclude", folder / "closed.txt", "--exclude", "SIM-11,=1+1"
    arms = {row["arm"] for row in json_of("plan", folder / "model.npz", "--budget", 60, *closed)["contacts"]}
    assert len(arms) == 56
    assert not arms & {"007", "SIM-10", "SIM-11", "=1+1"}


def test_an_earlier_plan_can_be_excluded(folder):
    plan = "plan", folder / "model.npz", "--budget"
    first = {row["arm"] for row in json_of(*plan, 58, "--out", folder / "first.csv")["contacts"]}
    rest = {row["arm"] for row in json_of(*plan, 60, "--exclude", folder / "first.csv")["contacts"]}
    assert len(rest - first) == len(rest) == 2


def test_an_exclusion_that_matches_nobody_cannot_be_missed(folder):
    strangers = write(folder / "strangers.txt", "Z1\nZ2\n")
    result = rmab("plan", folder / "model.npz", "--budget", 1, "--exclude", strangers, "--json")
    assert result.stderr.count("matches NOBODY") == len(json.loads(result.stdout)["warnings"]) == 1
    with pytest.warns(UserWarning, match="NOBODY"):
        Model.load(folder / "model.npz").plan(1, exclude=strangers)


def test_a_plan_remembers_how_the_log_was_read(tmp_path):
    def sheet(day, scores):
        return [("name", "street", day), *(("Deli", arm, score) for arm, score in zip(ARMS, scores, strict=True))]

    scores = {f"week {n}": sheet(day, [99, 90, "shut", 70 + 5 * n, 99]) for n, day in enumerate(DAYS)}
    workbook(**scores).save(tmp_path / "old.xlsx")
    workbook(a=sheet("2024-02-01", ["shut", "?", 99, 99, 90]), b=sheet("2024-02-02", [None] * 4 + [99])).save(
        tmp_path / "new.xlsx"
    )
    reading = "--wide", "--sheet", "all", "--arm", "name,street", "--bins", "95,85", "--relabel", "shut=0"
    model = "--pooling", "full", "--contact", "none", "--out", tmp_path / "m.npz"
    assert "+ 0 skipped" in rmab("fit", tmp_path / "old.xlsx", *reading, "--skip-bad-rows", *model).stdout
    plan = json_of("plan", tmp_path / "m.npz", "--budget", 5, "--log", tmp_path / "new.xlsx")
    assert (plan["date"], plan["contacts"][0]["arm"]) == ("2024-02-03", "Deli | P1")
    assert "Skipped 1 bad row" in " ".join(plan["notes"])


def test_a_plan_points_out_stale_arms_and_stray_dates(tmp_path):
    codes = {"dry": 101, "damp": 116, "wet": 435}
    rows = [(arm, day, codes[state]) for arm, day, state in ROWS]
    old = [("P9", datetime.date(2019, 5, day), 435) for day in (1, 8)]
    logs = write(tmp_path / "a.csv", as_csv(rows)), write(tmp_path / "b.csv", as_csv(old))
    fitted = json_of("fit", *logs, "--pooling", "full", "--out", tmp_path / "m.npz")
    assert "with --states" in fitted["warnings"][0]
    plan = "plan", tmp_path / "m.npz", "--budget", 2
    assert "'P9'. If they are closed cases, leave them out with --drop-after" in rmab(*plan).stdout
    assert "P9" not in rmab(*plan, "--drop-after", 100).stdout
    slip = write(tmp_path / "c.csv", as_csv([("P1", "2042-02-01", 101)]))
    assert "far from the log's other dates" in rmab(*plan, "--log", slip).stderr


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit missing.csv", "missing.csv: No such file"),
        ("fit .", "folder"),
        ("fit log.csv", "--states"),
        ("fit model.npz --out other.npz", "workbook"),
        ("fit log.csv --out log.csv", "would be lost"),
        ("plan model.npz --budget 1 --log log.csv --out log.csv", "replace an input"),
        ("plan model.npz --budget 1 --out log.csv", "would be lost"),
        ("fit log.csv --state date --states a,b --time farm --arm status", "blank"),
        ("backtest log.csv --report a.html --out a.html", "same file"),
        ("plan log.csv --budget 1", "not an rmab-gym model"),
        ("plan model.npz --budget 0", "--budget"),
        ("plan model.npz --budget 1 --out plan.pdf", ".csv or .xlsx"),
        ("plan model.npz --budget 1 --exclude gone.txt", "does not exist"),
        ("plan model.npz --budget 1 --date soon", "--date"),
        ("compare --agents best", "rb-stein"),
        ("compare --env CartPole-v1", "RMAB-CRE-v0"),
        ("compare --budget 99", "budget"),
        ("compare --model model.npz --n-arms 5", "leave out"),
        ("sample log.csv", "already exists"),
    ],
)
def test_bad_input_gets_a_message_and_no_traceback(command, message, folder, monkeypatch):
    monkeypatch.chdir(folder)
    result = rmab(*command.split())
    assert result.exit_code == 1
    assert message in result.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a limit on the size of files")
def test_a_write_that_fails_gets_one_message_and_leaves_the_earlier_file(folder, tmp_path):
    command = ["plan", str(folder / "model.npz"), "--budget", "60", "--out", str(out := tmp_path / "p.xlsx")]
    assert rmab(*command).exit_code == 0
    earlier = out.read_bytes()
    line = shlex.join([sys.executable, "-m", "rmab_agents", *command])
    result = subprocess.run(f"ulimit -f 1; {line}", shell=True, capture_output=True, text=True, check=False)
    (message,) = result.stderr.splitlines()
    assert message.startswith(f"Error: {out}: it cannot be written")
    assert (result.returncode, out.read_bytes(), list(tmp_path.iterdir())) == (1, earlier, [out])


def test_an_update_does_not_lay_a_new_year_of_numbered_weeks_over_the_old(tmp_path):
    def year(shift):
        rows = [
            (arm, week, (n * week + shift) % 3) for n, arm in enumerate(ARMS) for week in range(1, 3 if shift else 30)
        ]
        return write(tmp_path / f"{shift}.csv", as_csv(rows, ("site", "week", "status")))

    fitting = "fit", year(0), "--pooling", "full", "--out", (model := tmp_path / "m.npz")
    assert rmab(*fitting).exit_code == 0
    assert "--starts" in rmab("update", model, year(1)).stderr
    assert rmab(*fitting, "--starts", 2023, "--period", "week").exit_code == 0
    assert json_of("update", model, year(1), "--starts", 2024)["last_date"] == "2024-01-08"
