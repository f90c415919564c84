"""A binary distillation column with cascade control of its reboiler.

The fault follows the incident that Gorinevsky and Mylaraswamy describe in "Designing model-based fault estimator for a
separation column". The equations and all values are ours.
"""
