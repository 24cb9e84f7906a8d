"""What tells the size of the errors: a known covariance, replicates, or validated rows."""
