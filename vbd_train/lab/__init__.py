"""Attacks and benchmarks. This is the only code that sees ground truth; detection never imports it."""
