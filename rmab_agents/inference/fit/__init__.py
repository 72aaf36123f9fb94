"""Fitting the population to sightings: all at once for a log, or as they come for an agent."""
