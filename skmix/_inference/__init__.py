"""What follows a fit, from the `FittedModel` alone."""
