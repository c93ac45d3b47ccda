"""Adding rows to the effects of a fitted model, whose parameters stay."""
