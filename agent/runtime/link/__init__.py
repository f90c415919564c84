"""Supervised connections to endpoints, which carry both reads and writes."""
