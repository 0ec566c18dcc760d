"""How many vectors Lanczos multiplies at once. The compiled loops are written for exactly so many."""

# With three rows at a time, four vectors make twelve sums, which still fit in registers.
DENSE_LANES = 4
# One vector instruction for each entry of a sparse row.
SPARSE_LANES = 8
