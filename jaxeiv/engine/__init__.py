"""Estimates, influences and covariances from weighted means over rows. Its doors are `estimate` and `gmm`."""
