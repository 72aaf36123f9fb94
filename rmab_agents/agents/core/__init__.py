"""What all agents share: the verbs, the loop, the curves, saving, and choosing by index."""
