"""Attacks and benchmarks. Only this code sees ground truth; detection never imports it."""
