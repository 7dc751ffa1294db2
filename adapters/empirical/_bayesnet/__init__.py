"""Fitting a Bayesian network to shots."""
