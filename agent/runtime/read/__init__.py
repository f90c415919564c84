"""Step 1: what is read in each cycle, and the operator's commands."""
