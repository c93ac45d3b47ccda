"""One engine for each kind of model, and what they share."""
