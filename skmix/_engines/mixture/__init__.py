"""Random intercepts of unknown distribution, by the algorithms of Wang."""
