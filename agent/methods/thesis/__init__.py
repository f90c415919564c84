"""Bell's own decision rule, as a baseline."""
