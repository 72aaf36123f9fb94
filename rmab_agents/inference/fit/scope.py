"""What a fit of the population may use: which parts of the model, and which sightings."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmab_agents.inference.filter.running import RunningLikelihood
from rmab_agents.inference.model.population import Features
from rmab_agents.inference.model.sightings import Sightings


@dataclass(frozen=True)
class Scope:
    """What a fit may use.

    Attributes:
        identical: all arms are one chain.
        changes: arms may have change points, and follow a trend and random effects.
        response: as in `Hyperprior`. At 0, the prior takes no side on whether a contact helps.
        cycles: lengths in periods, each to be used as far as the sightings support it.
        searches: cycles of other lengths are looked for too.
        cycles_end: as in `Calendar`.
    """

    identical: bool = False
    changes: bool = True
    response: float = 0.0
    cycles: tuple[float, ...] = ()
    searches: bool = False
    cycles_end: int | None = None
    n_particles: int = 256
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
