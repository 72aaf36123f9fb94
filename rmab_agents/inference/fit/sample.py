"""The sightings that a fit of the population uses."""

from typing import NamedTuple

import numpy as np

from rmab_agents.inference.filter.running import RunningLikelihood
from rmab_agents.inference.model.population import Features
from rmab_agents.inference.model.sightings import Sightings


class Sample(NamedTuple):
    """Some of a log's sightings, with their arms numbered from 0."""

    sightings: Sightings
    features: Features
    likelihood: RunningLikelihood

    @classmethod
    def of(cls, sightings: Sightings, features: Features, most: int) -> "Sample":
        sightings = sightings.thinned(most)
        arms, position = np.unique(sightings.arm, return_inverse=True)
        sightings = sightings._replace(arm=position)
        return cls(sightings, features.select(arms), RunningLikelihood(sightings, len(arms)))
