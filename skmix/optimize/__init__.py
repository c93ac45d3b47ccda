"""A released module path, which has no names: import from `skmix` itself."""
