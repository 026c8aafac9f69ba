"""Filling a layer of any size tile by tile, so that a killed run can be taken up again."""
