"""Step 5: the tags that a section shows on an HMI, and the writes that carry them."""
