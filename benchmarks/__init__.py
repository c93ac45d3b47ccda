"""Benchmarks. Run one from the top folder with ``python -m benchmarks.<name>``."""
