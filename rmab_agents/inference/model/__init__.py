"""What is assumed of the arms: sightings and their k-step law, the population, its prior, calendar and features."""
