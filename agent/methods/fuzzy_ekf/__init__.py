"""A residual detector, fuzzy hypotheses, and their verification by bounded parameter estimation."""

from agent.diagnosis.method import Method
from agent.methods.fuzzy_ekf.rules import RULES

METHOD = Method(__name__, suspects=lambda model: model.tags_and_parameters, settings=(RULES,), slow=True)
