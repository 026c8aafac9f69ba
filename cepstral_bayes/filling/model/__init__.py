"""The model of a fill: its fit to one layer, and that layer's gaps given the fit."""
