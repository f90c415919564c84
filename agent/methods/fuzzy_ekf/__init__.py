"""A residual detector, fuzzy hypotheses, and their verification by bounded parameter estimation.

The source, whose sections and equations are cited here, is chapter 2 of a dissertation on model-based fault isolation
in nonlinear systems. We add the weighting of the least-squares fit, pairs of faults, and rules derived from the model.
"""

from agent.diagnosis.method import Method
from agent.methods.fuzzy_ekf.rules import RULES

METHOD = Method(__name__, suspects=lambda model: model.tags_and_parameters, settings=(RULES,), slow=True)
