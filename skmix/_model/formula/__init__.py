"""Formulas: from their text and a frame to a `Design`."""
