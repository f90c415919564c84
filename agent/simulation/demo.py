"""The demo: a simulated plant with a fault, the real agent, and what an operator's panel reads from the server."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from agent.diagnosis.interface import OF_VALVES, Array, Diagnosis, State
from agent.monitor.snapshot import GroupSnapshot
from agent.runtime.clock import Clock
from agent.simulation.examples import example_model, normal_running
from agent.simulation.limit_alarm import LimitAlarm
from agent.simulation.plc import SimulatedPlc
from agent.simulation.rig import Rig, rig_for
from agent.simulation.source import plant_source
from agent.wording.alarms import claim
from agent.wording.formats import rounded
from plants.interface import Plant, fault_units

SEED = 0
SAMPLES_PER_S = 20  # at the default speed
LEAD_IN_S = 3.0  # of normal running shown at the chosen speed; what comes before it runs flat out
STATUS_EVERY_S = 1.0
SETTLE_SAMPLES = 60  # after the flag rises, while the filters settle and the verdict firms up
PATIENCE_SAMPLES = 360
VALVE_PATIENCE = 3  # times that, for its loop must cycle a few times


@dataclass(frozen=True)
class Panel:
    """The agent's outputs, as read back from the server."""

    state: State
    flags: tuple[str, ...]
    size: float


class _Rival:
    """A limit alarm on the plant's `limit_tag`. It is set on the agent's normal record, and sees the same readings."""

    def __init__(self, plant: Plant, normal: Array, say: Callable[[str], None]) -> None:
        self._tag = plant.limit_tag or ""
        self._period_s = plant.period_s
        self._say = say
        self._column = (plant.outputs + plant.inputs).index(self._tag)
        self._onset = math.ceil(plant.demo_fault.start_s / plant.period_s)
        self._alarm = LimitAlarm.around(normal[:, self._column])
        self._false_limit = self._false_agent = 0
        self.sounded_at: int | None = None
        limits = f"{self._alarm.low:.4g} and {self._alarm.high:.4g} {plant.units[self._tag]}"
        say(f"To compare, {self._tag} has a limit alarm at {limits}: its extremes in that record.")

    def step(self, count: int, readings: Array, panel: Panel) -> None:
        sounds = self._alarm.step(readings[self._column])
        if count < self._onset:
            self._false_limit += sounds
            self._false_agent += panel.state == State.FAULT
        elif sounds and self.sounded_at is None:
            self.sounded_at = count
            self._say(f"{_hms(count * self._period_s):<12}The limit alarm on {self._tag} sounds.")

    def compare(self, flagged_at: int, ended_at: int) -> None:
        if self.sounded_at is None:
            self._say(f"The limit alarm on {self._tag} was still silent {self._span(ended_at - flagged_at)} later.")
        else:
            lead = self.sounded_at - flagged_at
            self._say(
                f"The limit alarm on {self._tag} sounded {self._span(self.sounded_at - self._onset)} after the onset: "
                f"the agent was {self._span(abs(lead))} {'later' if lead < 0 else 'earlier'}."
            )
        self._say(
            f"Samples in alarm in the {self._span(self._onset)} before the onset: "
            f"agent {self._false_agent}, limit alarm {self._false_limit}."
        )

    def _span(self, samples: int) -> str:
        return _span(samples * self._period_s)


async def run_demo(
    plant: Plant,
    protocol: str,
    speed: float | None,
    duration_s: float | None,
    listen: tuple[str, int],
    say: Callable[[str], None],
) -> bool:
    """Ends after `duration_s` of wall time or, without one, soon after the flag rises. False if the agent failed."""
    fault = plant.demo_fault
    speed = speed or SAMPLES_PER_S * plant.period_s
    source = plant_source(plant, [fault], SEED, False)
    tags = source.tags
    units = {**plant.units, **fault_units(plant)}
    unit = f" {units[fault.tag]}".rstrip()
    shown = fault.tag if fault.tag in tags else plant.limit_tag or tags[0]
    say(f"Calibrating a model of the {plant.name} on simulated normal running.")
    normal = normal_running(plant)
    model = example_model(plant, normal)
    rival = _Rival(plant, normal, say) if plant.limit_tag else None
    plc = SimulatedPlc(protocol, 0, plant.name, tags, plant.units, source.faults, source.loops, source.modes)
    diagnoses: dict[str, Diagnosis] = {}  # the latest, by first suspect

    def observe(_before: GroupSnapshot, after: GroupSnapshot) -> None:
        diagnoses.update({each.subject: each.diagnosis for each in after.alarms.get(0, ())})

    running = rig_for(plc, model, plant.ranges, [observe], time.time(), plant.method)
    async with running as rig, contextlib.AsyncExitStack() as stack:
        port = stack.enter_context(rig.serving_web(listen))
        host = f"[{listen[0]}]" if ":" in listen[0] else listen[0]
        say(f"Status page: http://{host}:{port}/ (metrics at /metrics)")
        say(f"The agent reads {len(tags)} tags from {plc.server.endpoint()['url']}, at {speed:g} times real time.\n")
        say(f"{'plant time':<12}{shown + ' reads':<16}{'state':<10}flags on the server")
        clock = Clock()
        end = clock.now() + (duration_s or math.inf)
        onset = math.ceil(fault.start_s / plant.period_s)
        patience = PATIENCE_SAMPLES * (VALVE_PATIENCE if fault.kind == "stiction" else 1)
        lead_in_s = min(LEAD_IN_S, (duration_s or math.inf) / 4)
        paced_from = onset - int(min(onset, lead_in_s * speed / plant.period_s))
        due = said_at = -math.inf
        flagged_at: int | None = None
        named: tuple[int, Panel] | None = None  # when the flag last rose, and the last panel that had it alone
        panel = Panel(State.STARTING, (), 0.0)

        for count, readings in enumerate(source.samples):
            if count == onset:
                say(f"{_hms(fault.start_s):<12}Injected: a {fault.kind} of {fault.size:+g}{unit} on {fault.tag}.")
                if fault.tag in plant.controlled:
                    say(f"{'':<12}Its control loop hides this, by driving the reading back to the set point.")
            await rig.step(readings)
            before = panel
            panel = await _read_panel(rig, plc)
            if (panel.state, panel.flags) != (before.state, before.flags) or clock.now() >= said_at + STATUS_EVERY_S:
                said_at = clock.now()
                reading = f"{rounded(readings[tags.index(shown)], 5)} {units[shown]}"
                say(f"{_hms(count * plant.period_s):<12}{reading:<16}{panel.state.label:<10}{_flags(panel, units)}")
            # Until it has slipped a few times, a valve that sticks passes for one that has shifted.
            if fault.tag not in panel.flags or (fault.kind == "stiction" and diagnoses[fault.tag].kind != fault.kind):
                flagged_at = None
            elif flagged_at is None and count >= onset:
                flagged_at = count
            if flagged_at is not None and panel.flags == (fault.tag,):
                named = flagged_at, panel
            last = onset + patience if flagged_at is None else flagged_at + SETTLE_SAMPLES
            if rival:
                rival.step(count, readings, panel)
                waited = onset + patience if rival.sounded_at is None else rival.sounded_at + SETTLE_SAMPLES
                last = max(last, waited)
            if duration_s is None and count >= last:
                break
            if count >= paced_from:
                due = max(due + plant.period_s / speed, clock.now())
                await clock.sleep_until(min(due, end))
            if clock.now() >= end:
                break

    if named and panel.flags in ((), (fault.tag,)):
        if not panel.flags:
            say("\nThe fault's effect has passed, and its flag has fallen again. While it stood:")
        flagged_at, panel = named
        verb, sides = ("reads", ("low", "high")) if fault.tag in tags else ("is", ("below normal", "above normal"))
        delay = _span((flagged_at - onset) * plant.period_s)
        found, said = diagnoses[fault.tag], f"{fault.tag} {verb} {abs(panel.size):.3g}{unit} {sides[panel.size > 0]}"
        say(
            f"\n{claim(found, unit) if found.kind in OF_VALVES else said} "
            f"(injected: {fault.size:+g}). The flag rose {delay} after the onset, "
            f"and the verdict is {found.certainty}."
        )
        say(f"Read back from the server: {fault.tag}.Fault = 1, {plant.name}.Size = {panel.size:.3g}")
        if rival:
            rival.compare(flagged_at, count)
        return True
    if duration_s is not None and count < onset + patience:
        say("\nTime ran out before the fault was named. Raise --speed or --duration.")
        return True
    say(f"\nThe agent should have flagged {fault.tag} alone. Flags on the server: {_flags(panel, units)}")
    return False


async def _read_panel(rig: Rig, plc: SimulatedPlc) -> Panel:
    state, size = f"{plc.section}.State", f"{plc.section}.Size"
    values = await rig.read_back([state, size, *(f"{tag}.Fault" for tag in plc.suspects)])
    return Panel(State(int(values[state])), tuple(tag for tag in plc.suspects if values[f"{tag}.Fault"]), values[size])


def _flags(panel: Panel, units: Mapping[str, str]) -> str:
    if not panel.flags:
        return "none"
    unit = units[panel.flags[0]] if len(panel.flags) == 1 else ""
    return f"{', '.join(f'{tag}.Fault' for tag in panel.flags)}, size {panel.size:+.3g} {unit}"


def _span(seconds: float) -> str:
    return f"{seconds / 60:g} min" if seconds >= 120 and seconds % 60 == 0 else f"{seconds:g} s"


def _hms(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"
