"""The Marquardt-Levenberg iteration (Philipps et al.)."""
