"""Pictures of a fit beside its log, and of what other budgets would bring."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rmab_agents.analysis.chains import FittedChains, sightings_of
from rmab_agents.analysis.findings import mean_laws
from rmab_agents.analysis.fitted import Fitted
from rmab_agents.exports import legible, write_figure
from rmab_agents.reading.contact_log import ContactLog
from rmab_agents.storage import PathLike
from rmab_gym.checks import Array

_MOST_BANDS, _LEAST_VISITS = 15, 5


def draw_fit(path: PathLike, model: Fitted, log: ContactLog) -> None:
    write_figure(path, _states(model, log) if isinstance(model, FittedChains) else _amounts(model))


def draw_capacity(path: PathLike, table: pd.DataFrame) -> None:
    facts, figure = table.attrs, Figure(figsize=(7, 4.2), layout="constrained")
    axes, unit = figure.add_subplot(), legible(facts["words"]["unit"], "")
    axes.fill_between(
        table["budget"], table["total_low"], table["total_high"], alpha=0.2, linewidth=0, label="90% interval"
    )
    axes.plot(table["budget"], table["expected_total"], marker="o", label="expected total")
    whose = f", for each {legible(facts['by'], 'team')}" if facts["by"] else ""
    total = "total collected" if facts["objective"] == "collect" else f"score, summed over all {facts['period']}s"
    axes.set(xlabel=f"contacts a working {facts['period']}{whose}", ylabel=total + f" ({unit})" * bool(unit))
    axes.set(
        xticks=table["budget"], title=f"Simulated: following the lists from {facts['date']} to {facts['last_date']}"
    )
    axes.set_ylim(bottom=0 if facts["objective"] == "collect" and table["total_low"].min() > 0 else None)
    axes.yaxis.set_major_formatter("{x:,.10g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    write_figure(path, figure)


def _amounts(model: Fitted) -> Figure:
    """Against the wait, and against the date."""
    moves, clock, unit = model.log.transitions(), model.clock, legible(model.words.unit, "")
    visits = pd.DataFrame(
        {"wait": moves.gap + 1, "period": moves.period, "found": moves.amount, "forecast": model.forecasts}
    )
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    figure.suptitle("What a visit collects, and what the model forecast for those same visits")
    by_wait, by_date = figure.subplots(1, 2, sharey=True)
    for axes, column, n_bands in ((by_wait, "wait", _MOST_BANDS), (by_date, "period", 2 * _MOST_BANDS)):
        means = visits.groupby(np.ceil(visits[column].rank(pct=True) * n_bands)).mean()
        across = means[column].to_numpy()
        if column == "period":
            across = (
                clock.days(across.round().astype(int)).astype("datetime64[D]")
                if clock.uses_dates
                else across * clock.length
            )
        axes.plot(across, means["found"], "o", alpha=0.6, label="collected")
        axes.plot(across, means["forecast"], "x-", linewidth=0.8, label="forecast")
        axes.spines[["top", "right"]].set_visible(False)
    by_wait.set(
        xlabel=f"{clock.unit}s since the last contact",
        ylabel="average amount" + f" ({unit})" * bool(unit),
        ylim=(0, None),
    )
    by_date.tick_params(axis="x", labelrotation=30)
    by_wait.legend(frameon=False)
    return figure


def _states(model: FittedChains, log: ContactLog) -> Figure:
    """One panel after a restart, and otherwise one for each last seen state."""
    moves, n_states = log.transitions(), len(model.states)
    predicted = _forecasts(model, log)
    if moves.contacted.any():
        predicted, moves = predicted[moves.contacted], moves.take(moves.contacted)
    n_panels = 1 if model.contact == "restart" else n_states
    n_columns = min(n_panels, 2 if n_panels == 4 else 3)
    n_rows = -(-n_panels // n_columns)
    figure = Figure(figsize=(max(5.5, 3.6 * n_columns) + 3, 4.2 if n_rows == 1 else 3.1 * n_rows), layout="constrained")
    colours = colormaps["tab10" if n_states <= 10 else "tab20"](np.arange(n_states))
    chains = model.transitions
    longest = max(3, int(np.quantile(moves.gap, 0.98)))
    names = [legible(label, f"state {number} of {n_states}") for number, label in enumerate(model.states, 1)]
    figure.suptitle("What a visit finds, by the time since the last contact")
    for origin in range(n_panels):
        axes = figure.add_subplot(n_rows, n_columns, origin + 1)
        shown = (moves.gap <= longest) & ((moves.last_state == origin) | (n_panels == 1))
        waits, observed = moves.gap[shown] + 1, np.eye(n_states)[moves.state[shown]]
        bands = _bands(waits, longest)
        arms = np.unique(moves.arm) if n_panels == 1 else moves.arm[shown]
        _draw_population(axes, chains[arms[:: 1 + len(arms) // 200]], origin, [waits[band] for band in bands], colours)
        _draw_visits(axes, waits, observed, predicted[shown], bands, colours)
        if not bands:
            axes.text(0.5, 0.5, "too few visits to draw", ha="center", color="grey", transform=axes.transAxes)
        axes.set_xlim(0, 1.03 * (longest + 1))
        axes.set(
            xlabel=f"{model.clock.unit}s since the last contact", ylabel="chance of each state", ylim=(-0.03, 1.03)
        )
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        axes.spines[["top", "right"]].set_visible(False)
        if n_panels > 1:
            axes.set_title(f"last seen in: {names[origin]}", fontsize=10)
    keys = [
        Line2D([], [], color=colour, linewidth=5, label=label) for label, colour in zip(names, colours, strict=True)
    ]
    keys += [
        Line2D([], [], color="grey", label=f"model, average {legible(model.words.noun, 'arm')}, season aside"),
        Line2D([], [], color="grey", linestyle=":", alpha=0.5, label="the same, where visits are few"),
        Line2D([], [], color="grey", marker="o", linestyle="", alpha=0.6, label="observed share (5+ visits)"),
        Line2D([], [], color="grey", marker="x", linestyle="", label="model, for those same visits"),
    ]
    figure.legend(handles=keys, loc="outside right center", frameon=False)
    return figure


def _forecasts(model: FittedChains, log: ContactLog) -> Array:
    """`[transitions, states]`. A summarised model has only its last word on each arm."""
    posterior = model.posterior
    return (
        replace(posterior, sightings=sightings_of(log, model.layout)).track.laws
        if model.is_summarised
        else posterior.track.laws
    )


def _bands(waits: Array, longest: int) -> list[Array]:
    """Which visits fall in each band of waits, for the bands that have enough."""
    band = (waits - 1) // (1 + longest // _MOST_BANDS)
    return [band == number for number in np.flatnonzero(np.bincount(band) >= _LEAST_VISITS)]


def _draw_population(axes: Any, chains: Array, origin: int, bands: list[Array], colours: Array) -> None:
    """Solid among the waits in `bands`, dotted across a stretch between them, and absent beyond them."""
    if not bands:
        return
    waits = np.unique(np.linspace(bands[0].min(), bands[-1].max(), 200).round().astype(int))
    reach = max(np.ptp(band) for band in bands) // 2
    is_backed = np.any([(band.min() - reach <= waits) & (waits <= band.max() + reach) for band in bands], axis=0)
    for chances, colour in zip(mean_laws(chains, origin, waits).T, colours, strict=True):
        axes.plot(waits, chances, color=colour, linestyle=":", alpha=0.5)
        axes.plot(waits, np.where(is_backed, chances, np.nan), color=colour)


def _draw_visits(
    axes: Any, waits: Array, observed: Array, predicted: Array, bands: list[Array], colours: Array
) -> None:
    """Crosses and lines differ where the fast arms are visited sooner."""
    for inside in bands:
        across = np.full(len(colours), waits[inside].mean())
        axes.scatter(across, observed[inside].mean(axis=0), 15 + 150 * inside.mean(), colours, alpha=0.6, linewidths=0)
        axes.scatter(across, predicted[inside].mean(axis=0), 22, colours, marker="x", linewidths=1)
