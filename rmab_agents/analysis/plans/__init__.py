"""From a fitted model to the lists that staff follow."""
