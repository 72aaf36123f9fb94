"""Judging a fit on the later part of its log."""
