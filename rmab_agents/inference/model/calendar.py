"""The functions of time along which all arms may move: a constant, a trend and cycles."""

from dataclasses import dataclass

import numpy as np

from rmab_gym.checks import Array

CONSTANT, TREND = 0, 1
_HARMONICS = 3


@dataclass(frozen=True)
class Calendar:
    """Columns: the constant, the trend, then a cosine and a sine for each wave.

    Attributes:
        cycles: their lengths in periods.
        start, end: the periods over which the trend runs from −1 to 1. Beyond them it stays level.
        cycles_end: the period, if any, after which the cycles stop, as they do in a simulation of fitted arms.
    """

    cycles: tuple[float, ...] = ()
    start: int = 0
    end: int = 0
    cycles_end: int | None = None

    @property
    def waves(self) -> list[tuple[float, int, bool]]:
        """Each wave's cycle and harmonic, and whether it is averaged over the gap.

        An arm that forgets quickly shows the season of the day of its sighting. One that fills up shows that of
        the whole wait. Both forms are offered, and the log chooses.
        """
        return [
            (cycle, harmonic, averaged)
            for cycle in self.cycles
            for harmonic in range(1, _HARMONICS + 1)
            for averaged in (False, True)
            if cycle >= 2 * harmonic
        ]

    @property
    def terms(self) -> Array:
        """For each column, the term that it belongs to. A wave's two columns stand or fall together."""
        return np.concatenate([[CONSTANT, TREND], 2 + np.arange(len(self.waves)).repeat(2)]).astype(np.int64)

    def pair(self, cycle: float, harmonic: int, averaged: bool) -> tuple[int, ...]:
        """The two columns of a wave, or none if the cycle is too short to have it."""
        found = [2 + 2 * position for position, wave in enumerate(self.waves) if wave == (cycle, harmonic, averaged)]
        return tuple(first + offset for first in found for offset in (0, 1))

    def column(self, position: int, period: Array, gap: Array) -> Array:
        """One column's values for sightings in `period` that came after `gap`."""
        if position == CONSTANT:
            return np.ones(len(period))
        if position == TREND:
            return (2 * period.clip(self.start, self.end) - self.start - self.end) / max(1, self.end - self.start)
        cycle, harmonic, averaged = self.waves[position // 2 - 1]
        turns, wave = harmonic / cycle, np.sin if position % 2 else np.cos
        values = wave(2 * np.pi * turns * (period - averaged * gap / 2))
        if averaged:
            values *= np.sinc(turns * (gap + 1)) / np.sinc(turns)
        return values if self.cycles_end is None else values * (period <= self.cycles_end)

    def columns(self, period: Array, gap: Array) -> Array:
        """`[sightings, columns]`."""
        return np.stack([self.column(position, period, gap) for position in range(len(self.terms))], axis=1)


def well_covered(period: Array) -> tuple[int, int]:
    """The first and the last of `period`, short of any thin tail. Rows at an even pace have none."""
    early, middle, late = np.quantile(period, [0.1, 0.5, 0.9])
    cuts = np.floor(early - (middle - early) / 2), np.ceil(late + (late - middle) / 2)
    start, end = np.clip(cuts, period.min(), period.max()).astype(int).tolist()
    return start, end
