"""The public estimators: arguments, docstrings, and calls to the layers below."""
