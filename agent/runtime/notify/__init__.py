"""Tells people of alarms, blindness and the worklist. Begin at `notifier.py`."""
