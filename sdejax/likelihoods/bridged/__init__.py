"""The papers' estimators of the Euler model's likelihood, from bridges."""
