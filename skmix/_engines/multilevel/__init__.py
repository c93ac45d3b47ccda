"""Models with any number of nested or crossed factors, by block elimination."""
