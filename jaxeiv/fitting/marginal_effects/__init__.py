"""Average marginal effects in a generalised linear model."""
