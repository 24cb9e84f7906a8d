"""The engine: the blocked mean, the solver, GMM, influences, covariances and results."""
