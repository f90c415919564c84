"""The level loop at the absorber's base, joined to the heat exchanger (Bell 7.4)."""
