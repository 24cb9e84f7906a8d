"""Files, formulas, fixed effects and labelled fits."""
