"""A model as the user stated it: checked data, design, spectrum and priors, with no sampler."""
