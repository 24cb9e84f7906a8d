"""From a formula and a frame to the arrays that an estimator takes."""
