"""The station's commands. Only these modules print."""
