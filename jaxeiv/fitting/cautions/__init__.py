"""The notes and warnings that a fit adds to those of its estimator."""
