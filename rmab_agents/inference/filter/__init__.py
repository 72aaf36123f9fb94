"""From a population and sightings to each arm's weights over the particles, and the likelihood of doing so."""
