"""Extended Kalman filters that estimate faults as extra states (Chang and Hwang, 1998)."""
