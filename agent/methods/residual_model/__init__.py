"""Detects faults by elliptical limits on residuals, and isolates them with a model of how residuals move."""
