"""The corpus of honest and planted candidates on which the judge is fitted and checked."""
