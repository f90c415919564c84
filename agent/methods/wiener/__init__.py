"""Fault estimation by a non-causal Wiener filter, cut to a delayed FIR filter.

It follows Gorinevsky and Mylaraswamy, "Designing model-based fault estimator for a separation column".
"""

from agent.diagnosis.method import Method
from agent.methods.wiener.settings import PRIOR, RESPONSES, suspects_of, with_responses

METHOD = Method(__name__, suspects=suspects_of, settings=(RESPONSES, PRIOR), with_responses=with_responses)
