"""What a fit says, for a `FieldModel` or for any PyMC model with a field."""
