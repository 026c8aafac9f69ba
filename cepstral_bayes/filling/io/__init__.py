"""From a user's rasters to plain arrays on one grid, and from a fill back to a raster."""
