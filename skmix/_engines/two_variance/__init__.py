"""The linear mixed model with two variances (Lavine and Hodges)."""
