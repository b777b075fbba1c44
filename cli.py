"""The umbrella command `vbd`."""
