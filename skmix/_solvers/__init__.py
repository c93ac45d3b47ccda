"""Searches that know only a function, its derivatives and its bounds."""
