"""Step 4: what outlives the process: the alarm journal, and each section's state."""
