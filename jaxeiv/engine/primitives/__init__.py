"""Statistics that have a plain definition as means of functions of a row, and a faster way to their influences."""
