"""Stands in for a plant: example models, a simulated PLC and the demo."""
