"""RB-Stein. Start at `stein.py`."""
