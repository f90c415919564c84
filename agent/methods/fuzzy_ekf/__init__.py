"""A residual detector, fuzzy hypotheses, and their verification by bounded parameter estimation."""
