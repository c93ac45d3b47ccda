"""The pickled form of an estimator, and the converters from earlier formats."""
