"""A raster's values, place and dates: what its file declares, and what a user overrules."""
