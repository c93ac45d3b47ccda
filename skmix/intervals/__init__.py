"""Confidence intervals: profile likelihood, Wald and bootstrap."""
