"""Detects faults by elliptical limits on residuals, and isolates them with a model of how residuals move."""

from agent.diagnosis.method import Method

METHOD = Method(__name__, suspects=lambda model: model.tags_and_parameters, slow=True)
