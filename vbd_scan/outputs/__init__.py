"""Verdicts as lines and as pictures."""
