"""`vbd bench`: poison a dataset, train blind, scan with the exported bundle, and score."""
