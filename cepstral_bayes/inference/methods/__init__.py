"""The ways to compute a posterior without a surrogate: one class for each solver."""
