"""Minimising the mean of a loss: the searches, and the checks and influences at their end."""
