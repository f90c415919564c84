"""Fault estimation by a non-causal Wiener filter, cut to a delayed FIR filter (Gorinevsky and Mylaraswamy)."""
