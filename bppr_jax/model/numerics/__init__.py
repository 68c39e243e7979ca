"""Linear algebra, sums, order statistics and random variables, in forms that XLA runs quickly."""
