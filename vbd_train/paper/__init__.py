"""The paper's method, a module for each stage."""
