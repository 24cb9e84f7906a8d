"""`fit`, `fit_by`, and `Fit` with its summary, predictions and tests."""
