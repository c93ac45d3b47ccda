"""What all estimators share: reading input, scaling it, and publishing a fit."""
