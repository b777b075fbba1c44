"""`vbd bench proof`: whether the backdoor dies, and what other tools make of the same files."""
