"""Searches for a minimum or a root, weight matrices, and the influences on what a search finds."""
