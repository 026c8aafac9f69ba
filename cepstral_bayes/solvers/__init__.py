"""From an acf and a grid to log-densities, gradients, solves and draws. NumPy and Numba only.

The docstrings in this folder share these symbols:

    n, m   the number of cells of the grid (rows, cols), and the number of gaps among them
    acf    the autocovariances, of shape (2 rows - 1, 2 cols - 1), with lag zero in the middle
    C      the covariance of the observed cells: C[s, t] = acf(s - t)
    Q      their precision C^-1, with rows and columns of zeros for the gaps
    P      the precision of the complete grid, which equals Q if there are no gaps
    y      a field, read as a vector; Y holds k fields, one in each row

A prime marks a transpose. The Gram matrix of some fields is Y Q Y', of shape (k, k). The lag sums
of a matrix M have the acf's shape, and hold at lag h the sum of M[s + h, s] over all cells s. They
turn a gradient with respect to C into one with respect to the acf. A name such as `by_acf` means
the gradient with respect to the acf.
"""
