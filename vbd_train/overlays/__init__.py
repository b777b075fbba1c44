"""The search for overlays. `algorithm.run` puts the steps of docs/method.md in order."""
