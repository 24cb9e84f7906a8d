"""The estimators: a file for each, or a folder for a family with helpers of its own."""
