"""From an acf and a grid to log-densities, gradients, solves and draws. NumPy and Numba only."""
