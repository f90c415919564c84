"""The smallest whole method: it blames the output that is furthest outside its training range."""

from agent.diagnosis.method import Method
from agent.diagnosis.model import Setting

MARGIN = Setting("toy_margin", float, 1.5)
METHOD = Method(__name__, settings=(MARGIN,), has_interval=False)
