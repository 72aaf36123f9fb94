"""The compare command."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import rmab_agents
from rmab_agents.cli import display
from rmab_agents.cli.flags import REPLAYING, Json, given, takes


@takes(REPLAYING)
def compare(
    env: Annotated[
        str | None, Option(help="An env id, or circulant, three-state, gilbert-elliott, collapsing or housing.")
    ] = None,
    n_arms: Annotated[int | None, Option(help="The default is 50.")] = None,
    n_states: Annotated[int | None, Option(help="The default is 4.")] = None,
    budget: Annotated[int | None, Option(help="The default is a fifth of the arms, or the model's own.")] = None,
    family: Annotated[str | None, Option(help="symmetric (the default) or growth.")] = None,
    unlabeled_prob: Annotated[float | None, Option(help="The share of sightings with unlabeled transitions.")] = None,
    contact_prob: Annotated[float | None, Option(help="The chance that a contact reaches its arm.")] = None,
    model: Annotated[Path | None, Option(help="Simulate the arms of a file from rmab fit.")] = None,
    replay: Annotated[
        list[Path] | None, Option(help="Replay a real log that has every arm in every period.", show_default=False)
    ] = None,
    amounts: Annotated[str | None, Option(help="With --replay: the column of what builds up until a contact.")] = None,
    rewards: Annotated[str | None, Option(help="With --replay: what each state pays. The default is 1,4,9,...")] = None,
    agents: Annotated[
        str | None,
        Option(
            help="The default is rb-stein,rb-stein-paper,whittle,myopic,round-robin,random."
            " There are also lp-update, uc-whittle, wiql and ppo."
        ),
    ] = None,
    steps: Annotated[int | None, Option(help="Steps in a run. The default is 1000, or all of a replay.")] = None,
    seeds: Annotated[int, Option(help="How many instances.")] = 5,
    ppo_steps: Annotated[int, Option(help="How long ppo trains before its run.")] = 50_000,
    jobs: Annotated[int, Option(help="Processes, or -1 for one per core.")] = -1,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler to run on.")] = None,
    out: Annotated[Path, Option(help="The folder for results. Finished runs in it are reused.")] = Path("results"),
    as_json: Json = False,
    **reading: Any,
) -> None:
    """Run the agents on the same arms, simulated or replayed, and compare their rewards."""
    flags = dict(locals())
    with display.plain_errors():
        keywords = given(flags, ("n_arms", "n_states", "budget", "family", "unlabeled_prob", "contact_prob"))
        problem: Any = env or "RMAB-CRE-v0"
        if model:
            if env or {"n_arms", "n_states", "family"} & set(keywords):
                raise ValueError("--model gives the arms, so leave out --env, --family, --n-arms and --n-states")
            problem, keywords = rmab_agents.Model.load(model).make_env(horizon=max(steps or 1000, 1), **keywords), {}
        panel = given(reading, REPLAYING) | given(flags, ("amounts", "rewards"))
        if replay:
            keywords |= panel | {"replay": replay}
        elif panel:
            raise ValueError(f"--{next(iter(panel)).replace('_', '-')} says how to read a log; give that with --replay")
        sweep = given(flags, ("agents", "steps", "seeds", "ppo_steps", "jobs", "scheduler", "out"))
        result = rmab_agents.compare(problem, progress_bar=sys.stderr.isatty(), **sweep, **keywords)
        saved = f"Saved rewards.png, summary.csv, curves.csv and tensorboard/ in {out}."
        display.report(result.to_dict(), as_json, _show, saved)


def _show(summary: dict[str, Any]) -> None:
    from rmab_agents.experiments.roster import ORACLES

    bound, n_steps = summary["upper_bound"], summary["steps"]
    spans = {"whole_run": "whole run", "first_100": f"first {min(100, n_steps)} steps", "reward": "second half"}

    def cell(row: dict[str, Any], key: str) -> str:
        error = row["stderr" if key == "reward" else f"{key}_stderr"]
        share = "" if row["share_of_bound"] is None else f" ({row[key] / bound:.1%})"
        return f"{row[key]:.3f}" + ("" if error is None else f" ± {error:.3f}") + share

    rows = [[name, *(cell(row, key) for key in spans)] for name, row in summary["agents"].items()]
    source = "Replayed" if summary["replayed"] else "Simulated"
    title = f"{source}: {summary['problem']}; {n_steps} steps, {len(summary['seeds'])} seed(s). Reward per step ± s.e."
    display.table(title, ["agent", *spans.values()], rows)
    if bound is not None:
        display.say(f"In brackets: the share of the upper bound, {bound:.3f} per step.")
    if knowing := [name for name in summary["agents"] if name in ORACLES]:
        display.say(f"Given the true dynamics: {', '.join(knowing)}.")
    for note in summary["notes"]:
        display.say(note)
