"""Optimizers that know only a function and its derivatives."""
