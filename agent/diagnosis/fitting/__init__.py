"""What methods share when they learn from normal data. The running agent imports none of it."""
