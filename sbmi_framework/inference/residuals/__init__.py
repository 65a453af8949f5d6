"""Statistics of the one-step prediction residuals. The package `model_checks` tests them."""
