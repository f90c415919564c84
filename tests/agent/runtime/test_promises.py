"""Random orders of trouble, against the real runtime in memory. The site checks the promises after each step."""

import asyncio
import tempfile
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule

from benchmarks.endurance.memory_site import BUTTONS, FLAGS, HEALTH, METHODS, MemorySite, Variant

TICKS = st.sampled_from([0, 1, 2, 3, 4, 7, 20, 45])
VARIANTS = st.builds(
    Variant,
    without=st.sampled_from(["", "", "D", "C"]),
    methods=st.sampled_from([METHODS, METHODS, METHODS[:1], METHODS[1:]]),
    off_delay=st.sampled_from([3, 5]),
    commands=st.sampled_from([True, True, False]),
)


class Plant(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder, self.runner = tempfile.TemporaryDirectory(), asyncio.Runner()
        self.site = MemorySite(Path(self.folder.name), Variant())
        self.then(35, self.site.__aenter__())

    def teardown(self):
        with self.folder, self.runner:
            self.runner.run(self.site.__aexit__())

    def then(self, ticks, action=None):
        if action:
            self.runner.run(action)
        for _ in range(ticks):
            self.runner.run(self.site.tick())

    @rule(tag=st.sampled_from("ABC"), ticks=TICKS)
    def fail_or_repair(self, tag, ticks):
        self.site.fail(None if self.site.faulty else tag)
        self.then(ticks + 4)

    @rule(ticks=TICKS, after=TICKS)
    def outage(self, ticks, after):
        self.then(ticks, self.site.connect(up=False))
        self.then(after, self.site.connect(up=True))

    @rule(ticks=TICKS, after=TICKS)
    def plc_in_stop(self, ticks, after):
        self.site.repeating = 1
        self.then(ticks)
        self.site.repeating = 0
        self.then(after)

    @rule(register=st.sampled_from([100 + HEALTH, 100 + FLAGS + 1, 200 + HEALTH + 2]), ticks=TICKS)
    def refuse_or_accept(self, register, ticks):
        self.site.plc.refused ^= {register}
        self.then(ticks)

    @rule(variant=VARIANTS, ticks=TICKS)
    def reload(self, variant, ticks):
        self.then(ticks, self.site.reload(variant))

    @rule(how=st.sampled_from(["kill", "stop"]), variant=st.none() | VARIANTS, down=TICKS, after=TICKS)
    def restart(self, how, variant, down, after):
        self.then(down, getattr(self.site, how)())
        self.then(0, variant and self.site.reload(variant))
        self.then(after, self.site.start())

    @precondition(lambda self: self.site.variant.commands)
    @rule(button=st.sampled_from(sorted(BUTTONS)), ticks=TICKS)
    def command(self, button, ticks):
        self.then(ticks, self.site.press(button))


TestPromises = Plant.TestCase
TestPromises.settings = settings(derandomize=True, max_examples=14, stateful_step_count=20, deadline=None)
