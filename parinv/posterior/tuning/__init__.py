"""Fitting the parameters of a prior and of the errors. docs/tuning.md has the equations."""
