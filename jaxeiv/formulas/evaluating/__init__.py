"""Running the Python in a formula: the types that it sees, the caller's values, and lags."""
