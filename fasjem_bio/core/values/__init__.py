"""From stored values to residuals: their preprocessing, depth and covariates."""
