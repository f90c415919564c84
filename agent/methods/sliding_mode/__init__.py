"""A Luenberger and sliding-mode observer, whose corrections detect and isolate faults."""
