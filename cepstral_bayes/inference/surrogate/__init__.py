"""Sampling on a cheap approximation, which exact values correct. See docs/sampler.md."""
