"""A linear model over all the reliabilities that its data allow."""
