"""From a formula and a table to matrices on a grid, and the priors of their coefficients."""
