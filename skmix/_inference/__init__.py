"""Intervals, tests, tables and residuals, computed from a `FittedModel`."""
