"""Off-line work on a site: propose, fit, calibrate, check, replay, evaluate and relearn."""
