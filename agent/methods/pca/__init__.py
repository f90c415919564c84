"""Principal component analysis, linear and with a kernel. Both are static: they know nothing of dynamics.

Normal running crosses the textbook limits once in a hundred samples, so those only weight SPE and T-squared in the
combined index. The alarm uses a higher limit, measured on the record.
"""

from agent.diagnosis.method import Method

METHOD = Method(__name__)
KERNEL_METHOD = Method(__name__, fit_options={"kernel": True}, slow=True)
