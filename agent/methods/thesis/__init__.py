"""Bell's own decision rule, as a baseline."""

from agent.diagnosis.method import Method

METHOD = Method(__name__, has_interval=False)
