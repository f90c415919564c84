"""Principal component analysis, linear and with a kernel."""
