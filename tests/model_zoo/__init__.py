"""Hand-written PyMC models with data from the true model, and posteriors found without the package.

`families` has the likelihoods, `layouts` the ways to write them over a grid with gaps, and
`trials` runs the checks on one data set. `benchmarks/zoo.py` runs all of it.
"""
