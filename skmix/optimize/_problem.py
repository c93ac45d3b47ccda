"""The path by which early pickles of an optimizer's result name these classes."""

from skmix._solvers.problem import _Part, _Remembered

__all__ = ["_Part", "_Remembered"]
