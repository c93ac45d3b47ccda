"""The user's input as a `Design`, and the `FittedModel` that an engine makes of it."""
