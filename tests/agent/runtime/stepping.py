"""A group's cycle and a pipeline's state, without an event loop."""

import json


def step(group, values, at):
    group.add(values, at)
    for reading, verdicts in group.backlog.work_off():
        group.take(reading, verdicts)


def carry_over(old, new, *, warm_up=False):
    """The first section of one pipeline into another, by way of JSON."""
    alarms, filters = json.loads(json.dumps([old.save_alarms(0), old.diagnoser.save(0)]))
    new.restore_alarms(0, alarms)
    if warm_up:
        new.diagnoser.recall(0, filters, new.standing(0))
    else:
        new.diagnoser.restore(0, filters)
