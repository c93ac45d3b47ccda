"""The path by which early pickles of a summary name these classes."""

from skmix._utils.summary import Summary, Table

__all__ = ["Summary", "Table"]
