"""The default method: a bank of constant-gain filters with log-likelihood-ratio isolation."""
