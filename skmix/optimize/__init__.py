"""Local optimisation."""

from skmix.optimize._marquardt import MarquardtLevenberg
from skmix.optimize._result import MarquardtLevenbergResult

__all__ = ["MarquardtLevenberg", "MarquardtLevenbergResult"]
