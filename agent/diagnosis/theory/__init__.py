"""Constant-gain filters and their fault signatures, after Bell (1983), and the limits and contributions of PCA."""
