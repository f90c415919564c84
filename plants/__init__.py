"""Plant models, their simulation with faults, and the example plants. Knows nothing of protocols."""
