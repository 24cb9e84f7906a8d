"""Linear, logit, probit and Poisson models, corrected from replicates, validated rows or known errors."""
