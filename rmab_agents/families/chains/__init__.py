"""Arms as Markov chains over the states of a log."""
