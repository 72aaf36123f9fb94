"""What a fit of the population may use: which parts of the model, and which sightings."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmab_agents.inference.counts import Sightings
from rmab_agents.inference.population import Features
from rmab_agents.inference.running import RunningLikelihood


@dataclass(frozen=True)
class Scope:
    """What a fit may use.

    Attributes:
        identical: all arms are one chain.
        changes: arms may drift, and follow a trend and levels.
        piles_up: arms fill between contacts. A level then acts all through a gap, and no arm has one of its own: at
            a steady rhythm of contacts it would soak up what the arm's chain should explain.
        favours_best: a contact only looks, and goes mostly to the arms that seem best. The prior is then firmer.
        most_hazard: a limit on the chance in each period that an arm is drawn anew, where arms fill or move together.
        cycles: lengths in periods, each to be used as far as the sightings support it.
        searches: cycles of other lengths are looked for too.
        cycles_end: as in `Calendar`.
    """

    identical: bool = False
    changes: bool = True
    piles_up: bool = False
    favours_best: bool = False
    most_hazard: float = 1.0
    cycles: tuple[float, ...] = ()
    searches: bool = False
    cycles_end: int | None = None
    n_draws: int = 256
    #: More sightings than this add time, and tell little more about the population.
    most_sightings: int = 60_000


class Sample(NamedTuple):
    """The sightings that a fit uses, with their arms numbered from 0."""

    sightings: Sightings
    features: Features
    likelihood: RunningLikelihood

    @classmethod
    def of(cls, sightings: Sightings, features: Features, most: int) -> "Sample":
        sightings = sightings.thinned(most)
        arms, position = np.unique(sightings.arm, return_inverse=True)
        sightings = sightings._replace(arm=position)
        return cls(sightings, features.select(arms), RunningLikelihood(sightings, len(arms)))
