"""A pipeline's state, carried over by hand."""

import json


def carry_over(old, new, *, warm_up=False):
    """The first section of one pipeline into another, by way of JSON."""
    alarms, filters = json.loads(json.dumps([old.save_alarms(0), old.containment.save(0)]))
    new.restore_alarms(0, alarms)
    if warm_up:
        new.containment.recall(0, filters, new.delays.standing(0))
    else:
        new.containment.restore(0, filters)
