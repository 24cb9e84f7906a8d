"""Tests, confidence sets, bounds and pooling."""
