"""The files that a comparison or the suite leaves: a plot, two tables, and a comparison's TensorBoard runs."""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from rmab_agents import exports
from rmab_agents.agents.core.recorder import Recorder, make_logger, record_curves
from rmab_agents.experiments.results import Comparison, SuiteResult
from rmab_gym.checks import Array


def write_outputs(result: Comparison, curves: dict[str, dict[str, Array]], folder: Path) -> None:
    """`curves` has each agent's figures other than its rewards, by TensorBoard tag."""
    summary = result.to_dict()
    columns = ["reward", "stderr", "share_of_bound", "share_stderr", "upper_bound", "whole_run", "first_100"]
    rows = [[name, *((row | summary)[c] for c in columns)] for name, row in summary["agents"].items()]
    exports.write_table(folder / "summary.csv", ["agent", *columns], rows)
    means = {name: rewards.mean(axis=0) for name, rewards in result.rewards.items()}
    steps = range(1, summary["steps"] + 1)
    exports.write_table(folder / "curves.csv", ["step", *means], zip(steps, *means.values(), strict=True))
    exports.write_png(folder / "rewards.png", _figure(result))
    for name, rewards in means.items():
        _write_curves(folder / "tensorboard", name, rewards, curves[name], summary["upper_bound"])


def _write_curves(folder: Path, name: str, rewards: Array, curves: dict[str, Array], bound: float | None) -> None:
    """The same comparison again replaces its curves, as it does its tables."""
    name = re.sub(r"[^\w-]", "-", name)
    earlier = list(folder.glob(f"{name}_1/events.out.tfevents.*"))
    logger, recorder = make_logger(folder, name, number=1), Recorder()
    for step, reward in enumerate(rewards, 1):
        recorder.record(logger, float(reward), bound, done=step == len(rewards))
        record_curves(logger, {tag: float(curve[step - 1]) for tag, curve in curves.items()})
        logger.dump(step)
    logger.close()
    for path in earlier:
        path.unlink()


def _figure(result: Comparison) -> Figure:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    recent, lost = figure.subplots(1, 2)
    for name, rewards in result.rewards.items():
        n_seeds, n_steps = rewards.shape
        steps, window = np.arange(1, n_steps + 1), max(1, n_steps // 20)
        totals = np.cumsum(np.pad(rewards.mean(axis=0), (1, 0)))
        smooth = (totals[window:] - totals[:-window]) / window
        (line,) = recent.plot(steps[window - 1 :], smooth, label=exports.literal(name), linewidth=1.4)
        regret = np.cumsum(rewards if result.bound is None else result.bounds[:, None] - rewards, axis=1)
        mean, error = regret.mean(axis=0), regret.std(axis=0, ddof=min(1, n_seeds - 1)) / np.sqrt(n_seeds)
        lost.plot(steps, mean, color=line.get_color(), linewidth=1.4)
        lost.fill_between(steps, mean - error, mean + error, color=line.get_color(), alpha=0.2, linewidth=0)
    if result.bound is not None:
        recent.axhline(result.bound, color="black", linestyle="--", linewidth=1, label="upper bound")
    recent.set(xlabel="step", ylabel=f"reward per step (mean of the last {window})")
    total = "reward so far" if result.bound is None else "regret against the bound"
    lost.set(xlabel="step", ylabel=f"{total} (± standard error)")
    for axes in (recent, lost):
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    figure.suptitle(
        f"{'Replayed' if result.replayed else 'Simulated'}: {result.title}, mean of {n_seeds} seed{'s' * (n_seeds > 1)}"
    )
    return figure


def write_suite(result: SuiteResult, folder: Path) -> None:
    summary = result.to_dict()
    rows = [
        [label, kind, n_problems, *figures["score"][kind].values(), *figures["difference"][kind].values()]
        for label, figures in summary["agents"].items()
        for kind, n_problems in summary["problems"].items()
    ]
    columns = [f"{measure}{end}" for measure in ("score", "difference") for end in ("", "_lower", "_upper")]
    exports.write_table(folder / "scores.csv", ["agent", "contact", "problems", *columns], rows)
    each = ([*facts.values(), *scores] for facts, *scores in zip(result.problems, *result.scores.values(), strict=True))
    exports.write_table(folder / "problems.csv", [*result.problems[0], *result.scores], each)
    exports.write_png(folder / "scores.png", _suite_figure(result))


def _suite_figure(result: SuiteResult) -> Figure:
    kinds, agents = result.kinds, result.to_dict()["agents"]
    figure = Figure(figsize=(11, 1.7 + 0.45 * len(agents)), layout="constrained")
    panels = figure.subplots(1, len(kinds), sharex=True, sharey=True)
    for axes, (kind, which) in zip(panels, kinds.items(), strict=True):
        for row, (label, figures) in enumerate(agents.items()):
            mean, lower, _ = figures["score"][kind].values()
            scores, colour = result.scores[label][which].clip(-2, 2), f"C{row}"
            axes.scatter(scores, row + np.linspace(-0.25, 0.25, len(scores)), 9, colour, alpha=0.35, linewidths=0)
            reach = None if lower is None else mean - lower
            axes.errorbar(mean, row, xerr=reach, fmt="o", color="black", markerfacecolor=colour, capsize=3)
        for end in (0, 1):
            axes.axvline(end, color="grey", linewidth=0.8, zorder=0)
        axes.set_title(f"{'all' if kind == 'all' else f'contact: {kind}'} ({which.sum()})")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_yticks(range(len(agents)), [exports.literal(label) for label in agents])
    panels[0].set_ylim(len(agents) - 0.5, -0.5)
    figure.suptitle(f"Simulated: problems drawn from seed {result.seed}. Means with 90% intervals, and a dot for each")
    figure.supxlabel("share of the way from random to true Whittle (dots are held within ±2)", size="medium")
    return figure
