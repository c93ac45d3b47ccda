"""Confidence intervals."""

from skmix.intervals._result import ConfidenceIntervals

__all__ = ["ConfidenceIntervals"]
