"""Step 1: connections to endpoints, and what is read over them."""
