"""A Luenberger and sliding-mode observer, whose corrections detect and isolate faults."""

from agent.diagnosis.method import Method

METHOD = Method(__name__, suspects=lambda model: model.tags_and_parameters, slow=True)
