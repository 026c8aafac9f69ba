"""What is sampled: the model of a formula, or one that a user wrote."""
