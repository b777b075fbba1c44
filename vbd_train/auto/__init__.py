"""The default method: nominate, fit, verify, detect."""
