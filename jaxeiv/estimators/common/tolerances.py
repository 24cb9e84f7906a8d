"""When a variance is rounding error, and so counts as 0."""

CONSTANT = 1e-26  # of a column's squared mean: what is left of a constant when its computed mean is taken off
COLLINEAR = 1e-13  # of a column's variance, left after other columns have had their part
REPRODUCED = 1e-9  # of a regressor's variance, left after its instruments have had their part
