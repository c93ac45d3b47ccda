"""
Quick start
===========

Eighteen people slept three hours a night, and their reaction times were measured each
day. The model gives each of them a line of their own around the common one.
"""

from skmix import MixedEffectsRegressor
from skmix.datasets import load_sleepstudy

sleep = load_sleepstudy(as_frame=True).frame
model = MixedEffectsRegressor("reaction ~ days + (days | subject)").fit(sleep)
print(model.summary())
