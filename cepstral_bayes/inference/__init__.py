"""One class for each way to compute a posterior, and one function that chooses."""
