"""
Quick start
===========

Fit a logistic mixed model to the toenail trial, and print its summary.
"""

from skmix import AGHQLogisticMixedModel
from skmix.datasets import load_toenail

toenail = load_toenail()

# The first column of the data holds the patients. With a data frame, which
# load_toenail(as_frame=True) gives, group_column="patient" would do as well.
model = AGHQLogisticMixedModel(group_column=0).fit(toenail.data, toenail.target)
print(model.summary(feature_names=toenail.feature_names))
