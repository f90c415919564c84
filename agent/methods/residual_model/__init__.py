"""Detects faults by elliptical limits on residuals, and isolates them with a model of how residuals move.

The source, whose sections and equations are cited here, is chapter 3 of a dissertation on model-based fault isolation
in nonlinear systems. Its constants alpha, eta and gamma are replaced by instrument offsets and `uncertain` parameters
fitted at calibration. We add two things:

- The ellipses keep the residuals' signs, and also bound their running mean.
- A fit to a window (`modes.py`) chooses among the modes that eqs. 3.30 and 3.31 leave, and dates and sizes the fault.
  Without it (`WINDOW_FIT` false), only faults that show within one sample are found.
"""

from agent.diagnosis.method import Method
from agent.diagnosis.model import Setting

WINDOW_FIT = Setting("residual_window_fit", bool, True)
METHOD = Method(__name__, suspects=lambda model: model.tags_and_parameters, settings=(WINDOW_FIT,), slow=True)
