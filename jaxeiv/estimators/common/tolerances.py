"""When a variance is rounding error, and so counts as 0; and when a test leaves no doubt."""

CONSTANT = 1e-26  # of a column's squared mean: what is left of a constant when its computed mean is taken off
REPRODUCED = 1e-9  # of a regressor's variance, left after its instruments have had their part
COPY = 1e-12  # of a regressor's variance: errors this small mean that its replicates are copies
CLEARLY = 0.001  # a p-value
