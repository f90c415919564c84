"""Principal component analysis, linear and with a kernel."""

from agent.diagnosis.method import Method

METHOD = Method(__name__)
KERNEL_METHOD = Method(__name__, fit_options={"kernel": True}, slow=True)
