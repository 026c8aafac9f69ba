"""The fitted field of a PyMC model that a user wrote."""
