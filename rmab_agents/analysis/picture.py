"""The chance of each state against time since contact, as fitted and as observed."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rmab_agents.analysis.findings import mean_laws
from rmab_agents.analysis.fitted import sightings_of
from rmab_agents.analysis.model import Model
from rmab_agents.exports import legible, write_png
from rmab_agents.reading.contact_log import ContactLog
from rmab_agents.storage import PathLike
from rmab_gym.checks import Array

_MOST_BANDS, _LEAST_VISITS = 15, 5


def draw_fit(path: PathLike, model: Model, log: ContactLog) -> None:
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
        Line2D([], [], color="grey", label="model, average arm, season aside"),
        Line2D([], [], color="grey", linestyle=":", alpha=0.5, label="the same, where visits are few"),
        Line2D([], [], color="grey", marker="o", linestyle="", alpha=0.6, label="observed share (5+ visits)"),
        Line2D([], [], color="grey", marker="x", linestyle="", label="model, for those same visits"),
    ]
    figure.legend(handles=keys, loc="outside right center", frameon=False)
    write_png(path, figure)


def _forecasts(model: Model, log: ContactLog) -> Array:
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
