"""The studies of Artman et al. (arXiv:2403.10638) on simulated arms, and an ablation of the default agent.

Tables go to standard output. Figures go to docs/figures/, or with --quick to results/.
"""

import itertools
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import header, late_rewards, mean_and_error, row, run_studies
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from rmab_agents import GapModel, RBStein, bench, compare, mirror_svgd, projected_svgd
from rmab_agents.exports import write_figure
from rmab_agents.inference.model.likelihood import KStepLikelihood
from rmab_agents.inference.model.sightings import Counts

AGENTS = ["rb-stein-paper", "whittle", "myopic", "round-robin", "random"]
LENGTHS, GAPS = (50, 100, 200), (1, 5, 10)


def _save(figure, name, quick):
    write_figure((Path("results") if quick else Path(__file__).parents[1] / "docs/figures") / name, figure)


def rewards(quick):
    """Figures 4 and 5: cumulative reward after burn-in, with 2 and with 4 states."""
    sizes, n_steps, n_seeds = ((10,), 50, 2) if quick else ((10, 50, 100), 1000, 5)
    header("family", "states", "arms", "budget", *AGENTS)
    for n_states in (2, 4):
        figure = Figure(figsize=(12, 10), layout="constrained")
        panels = iter(figure.subplots(4, len(sizes)).flat)
        for family, fifth, n_arms in itertools.product(("symmetric", "growth"), (False, True), sizes):
            budget = n_arms // 5 if fifth else 1
            keywords = {"family": family, "n_states": n_states, "n_arms": n_arms, "budget": budget}
            result = compare("RMAB-CRE-v0", AGENTS, steps=n_steps, seeds=n_seeds, jobs=-1, **keywords)
            totals = np.array(list(late_rewards(result).values())) * (n_steps // 2)
            row(
                family,
                n_states,
                n_arms,
                budget,
                *(f"{late.mean() / result.bounds.mean():.3f}" for late in totals / (n_steps // 2)),
            )
            axes = next(panels)
            for place, (name, total) in enumerate(zip(AGENTS, totals, strict=True)):
                axes.errorbar(place, total.mean(), total.std(ddof=1) / np.sqrt(n_seeds), fmt="o", capsize=4, label=name)
            axes.axhline(
                result.bounds.mean() * (n_steps // 2), color="black", linestyle="--", linewidth=1, label="upper bound"
            )
            axes.set(xticks=[], xlim=(-0.5, len(AGENTS) - 0.5), title=f"{family}, {n_arms} arms, budget {budget}")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False)
        figure.suptitle(
            f"Simulated, {n_states} states: cumulative reward after burn-in ± standard error over {n_seeds} instances"
        )
        _save(figure, f"rewards-{n_states}-states.png", quick)


def _walk(matrices, length, rng):
    """One trajectory of `length` transitions for each matrix, `[repeats, length + 1]`."""
    states = [rng.integers(matrices.shape[-1], size=len(matrices))]
    for _ in range(length):
        states.append(
            (matrices[np.arange(len(matrices)), states[-1]].cumsum(axis=1) > rng.random((len(matrices), 1))).argmax(
                axis=1
            )
        )
    return np.stack(states, axis=1)


def _divergence(truth, estimate):
    """KL(truth ‖ estimate), averaged over rows."""
    return (truth * np.log(np.maximum(truth, 1e-300) / estimate)).sum(axis=-1).mean(axis=-1)


def _plot_grid(axes, results, baseline, baseline_name):
    for gap in GAPS:
        values = np.array([results[gap, length] for length in LENGTHS])
        axes.errorbar(
            LENGTHS,
            values.mean(axis=1),
            values.std(axis=1, ddof=1) / np.sqrt(values.shape[1]),
            marker="o",
            capsize=3,
            label=f"k = {gap}",
        )
    if baseline is not None:
        axes.axhline(baseline, color="black", linestyle="--", label=baseline_name)
    axes.set(xlabel="T, transitions seen", xticks=LENGTHS, ylim=(0, None))
    axes.legend(frameon=False)


def divergence(quick):
    """Figure 7: one particle, 10 states, 40 steps, from T transitions of k steps each."""
    rng, n_repeats = np.random.default_rng(0), 3 if quick else 30
    figure = Figure(figsize=(10, 4), layout="constrained")
    header("true rows", "k", *(f"T = {length}" for length in LENGTHS), "the prior's mean", "a draw from the prior")
    for axes, concentration in zip(figure.subplots(1, 2), (5.0, 0.5), strict=True):
        truth, start = (rng.dirichlet(np.full(10, alpha), (n_repeats, 10)) for alpha in (concentration, 5.0))
        results, flat = {}, _divergence(truth, 0.1)
        for gap, length in itertools.product(GAPS, LENGTHS):
            states = _walk(np.linalg.matrix_power(truth, gap), length, rng)
            fields = np.broadcast_arrays(np.arange(n_repeats)[:, None], states[:, :-1], gap - 1, states[:, 1:])
            likelihood = KStepLikelihood(Counts.of(n_repeats, np.stack(fields, axis=-1).reshape(-1, 4)))
            fitted = mirror_svgd(
                lambda theta, f=likelihood: f(theta) + 4 * theta.log().sum(dim=(2, 3)), start[:, None], 40
            )
            results[gap, length] = _divergence(truth, fitted[:, 0].numpy())
        for gap in GAPS:
            cells = [*(results[gap, length] for length in LENGTHS), flat, _divergence(truth, start)]
            row(f"Dirichlet({concentration:g})", gap, *map(mean_and_error, cells))
        _plot_grid(axes, results, flat.mean(), "the prior's mean, no data")
        axes.set(ylabel="KL divergence per row", title=f"Simulated: true rows from Dirichlet({concentration:g})")
    _save(figure, "divergence.png", quick)


def gap_rates(quick):
    """Figure 8: 12 states, each with its own Poisson rate, uniform between k / 2 and 3k / 2."""
    rng, n_repeats, results = np.random.default_rng(0), 3 if quick else 30, {}
    header("k", *(f"T = {length}" for length in LENGTHS), "guessing k for every state")
    for gap in GAPS:
        rates = gap * rng.uniform(0.5, 1.5, (n_repeats, 12))
        for length in LENGTHS:
            results[gap, length] = []
            for true_rates, truth in zip(rates, rng.dirichlet(np.full(12, 5.0), (n_repeats, 12)), strict=True):
                states, gaps = [11], []  # starting at the top makes the fit cover all 12
                for _ in range(length):
                    gaps.append(rng.poisson(true_rates[states[-1]]))
                    states.append(rng.choice(12, p=np.linalg.matrix_power(truth, gaps[-1] + 1)[states[-1]]))
                results[gap, length].append(np.abs(GapModel.fit(gaps, states[:-1], "poisson").rate - true_rates).mean())
        row(gap, *(mean_and_error(results[gap, length], 2) for length in LENGTHS), f"{np.abs(rates - gap).mean():.2f}")
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    _plot_grid(axes := figure.subplots(), results, None, "")
    axes.set(ylabel="mean absolute error of the rates", title="Simulated: gap rates of 12 states")
    _save(figure, "gap-rates.png", quick)


def samplers(quick):
    """Energy distance from 50 particles to exact draws. Each sampler's rate is tuned on other seeds."""
    alpha = np.array([90.1, 5.1, 5.1] + [0.1] * 17)
    exact = np.random.default_rng(99).dirichlet(alpha, 2000)
    within = cdist(exact, exact).mean()

    def distance(points):
        return 2 * cdist(points, exact).mean() - cdist(points, points).mean() - within

    def distances(sampler, kernel, rate, seeds):
        start = np.stack([np.random.default_rng(seed).dirichlet(np.full(20, 5.0), (50, 1)) for seed in seeds])
        moved = sampler(
            lambda theta: (torch.tensor(alpha - 1) * theta.log()).sum(dim=(2, 3)),
            start,
            20 if quick else 500,
            learning_rate=rate,
            kernel=kernel,
        )
        return [distance(points) for points in moved[:, :, 0].numpy()]

    header("sampler", "kernel", "best rate", "energy distance × 1,000")
    for sampler, kernel in itertools.product((mirror_svgd, projected_svgd), ("imq", "rbf")):
        rate = min(
            (0.001, 0.003, 0.01, 0.03, 0.1, 0.3),
            key=lambda r: np.mean(distances(sampler, kernel, r, range(1000, 1003))),
        )
        row(
            sampler.__name__,
            kernel,
            rate,
            mean_and_error(1000 * np.array(distances(sampler, kernel, rate, range(10))), 2),
        )
    draws = [distance(np.random.default_rng(seed).dirichlet(alpha, 50)) for seed in range(10)]
    row("50 exact draws", "", "", mean_and_error(1000 * np.array(draws), 2))


def ablation(quick):
    """The default's score on the suite, and the change when one part is taken out or swapped."""
    variants = {
        "default": {},
        "no pooling": {"prior": None},
        "no SVGD steps": {"svgd_steps": 0},
        "no exploration": {"exploration": 0},
        "Thompson sampling for the bonus": {"thompson": True, "bonus": 0},
    }
    result = bench({name: partial(RBStein, **given) for name, given in variants.items()}, 4 if quick else 40, jobs=-1)
    header("agent", *result.kinds)
    for name, scores in result.scores.items():
        shown = scores - result.scores["default"] * (name != "default")
        row(name, *(mean_and_error(shown[which], 2) for which in result.kinds.values()))


if __name__ == "__main__":
    run_studies(__doc__, [rewards, divergence, gap_rates, samplers, ablation])
