"""Step 1: reading the operator's commands. The instruments' reads are planned in `cycle/shared_read.py`."""
