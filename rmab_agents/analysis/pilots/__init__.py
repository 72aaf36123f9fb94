"""A randomised pilot of the list against the usual practice."""
