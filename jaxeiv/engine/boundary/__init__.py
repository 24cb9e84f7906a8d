"""Where the user's Python meets the library: labels, time order, copies, the process and printed tables."""
