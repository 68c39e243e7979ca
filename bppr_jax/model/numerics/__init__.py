"""Linear algebra, sums and order statistics, in the forms that each device runs fastest."""
