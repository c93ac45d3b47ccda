"""The robust Venzon-Moolgavkar search for an interval's end (Fischer and Lewis)."""
