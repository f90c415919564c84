"""Detects faults by elliptical limits on residuals, and isolates them with a model of how residuals move."""

from agent.diagnosis.method import Method
from agent.diagnosis.model import Setting

WINDOW_FIT = Setting("residual_window_fit", bool, True)
METHOD = Method(__name__, suspects=lambda model: model.tags_and_parameters, settings=(WINDOW_FIT,), slow=True)
