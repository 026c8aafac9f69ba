"""Draws from any density. Nothing here knows of fields."""
