"""An example plant made of equations, instruments and PI loops."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

from plants.equations.dynamics import Dynamics
from plants.equations.model import EquationModel
from plants.faults import Fault, FaultInjector
from plants.linear import Array, LinearModel

_SIGNS_SEED = 8


@dataclass(frozen=True)
class Instrument:
    """What a tag measures, in which unit and range."""

    description: str
    unit: str
    range: tuple[float, float]


@dataclass(frozen=True)
class Loop:
    """u = u0 + gain (e + integral of e / integral_s), e = set point - reading. Set points are the steady outputs."""

    measured: str  # an output tag
    manipulated: str  # an input tag or, in a cascade, the `measured` of a later loop, whose set point it moves
    gain: float  # negative where more input lowers the reading
    integral_s: float = math.inf
    low: float = -math.inf
    high: float = math.inf


def read_equations(path: Path) -> EquationModel:
    """An example's JSON file, which holds what a model file has under `equations`."""
    return TypeAdapter(EquationModel).validate_python(json.loads(path.read_text(encoding="utf-8")), extra="forbid")


@dataclass(frozen=True)
class EquationPlant:
    """A `Plant` that is simulated from its equations."""

    name: str
    equations: EquationModel
    instruments: Mapping[str, Instrument]  # by tag
    period_s: float
    method: str
    demo_fault: Fault
    loops: tuple[Loop, ...] = ()
    moves: Mapping[str, float] = field(default_factory=dict)  # the largest move of a loop's set point or a free input
    move_every_s: float = 600.0
    move_over_s: float = 0.0  # a move is a ramp of this length
    mismatch: float | Mapping[str, float] = 0.03
    normal_samples: int = 2000
    controlled: tuple[str, ...] = ()
    limit_tag: str | None = None
    declared_loops: tuple[()] = ()
    settings: Mapping[str, object] = field(default_factory=dict)  # of its method, as a model file has them

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self.equations.measurements)

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(self.equations.inputs)

    @property
    def units(self) -> dict[str, str]:
        return {tag: each.unit for tag, each in self.instruments.items()}

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {tag: each.range for tag, each in self.instruments.items()}

    @property
    def descriptions(self) -> dict[str, str]:
        return {tag: each.description for tag, each in self.instruments.items()}

    def dynamics(self, mismatch: float | Mapping[str, float] = 0.0) -> Dynamics:
        """`mismatch` is the share by which each named parameter is off. One number moves every uncertain parameter.

        Its signs are the same for every seed: a plant does not change between calibration and use.
        """
        model = self.equations
        if not isinstance(mismatch, Mapping):
            signs = np.random.default_rng(_SIGNS_SEED).choice([-1.0, 1.0], len(model.uncertain))
            mismatch = dict(zip(model.uncertain, (mismatch * signs).tolist(), strict=True))
        true = model.parameters | {name: model.parameters[name] * (1 + share) for name, share in mismatch.items()}
        return Dynamics(replace(model, parameters=true), self.outputs, self.inputs, self.period_s)

    def linear_model(self) -> LinearModel:
        dynamics = self.dynamics()
        return dynamics.linear_model(dynamics.steady_state(dynamics.nominal, dynamics.normal), dynamics.nominal)

    def simulate(
        self,
        faults: Sequence[Fault] = (),
        seed: int = 0,
        moves: bool = False,
        mismatch: float | Mapping[str, float] | None = None,
    ) -> Iterator[Array]:
        """A fault parameter's `size` is its change from normal. Loops act on the readings, faults and all."""
        tags = self.outputs + self.inputs
        parameters = tuple(self.equations.faults)
        FaultInjector(tags + parameters, faults)  # refuses unknown names
        for fault in faults:
            if fault.tag in parameters and fault.kind in ("frozen", "broken"):
                raise ValueError(f"{fault.tag} is not an instrument and cannot be {fault.kind}: use step or ramp")
        return self._run(self.dynamics(self.mismatch if mismatch is None else mismatch), faults, seed, moves)

    def _run(self, true: Dynamics, faults: Sequence[Fault], seed: int, moves: bool) -> Iterator[Array]:
        tags = self.outputs + self.inputs
        declared = self.equations.faults.values()
        on_tags = [fault for fault in faults if fault.tag in tags]
        # The loops read before they move the inputs, and the record is taken after.
        for_loops, for_record = (FaultInjector(tags, on_tags, self.ranges, seed) for _ in range(2))
        process = FaultInjector(true.faults, [fault for fault in faults if fault.tag not in tags], seed=seed + 1)
        uncertain = len(self.equations.uncertain)
        least = np.array([fault.low for fault in declared] + [-math.inf] * uncertain)
        most = np.array([fault.high for fault in declared] + [math.inf] * uncertain)
        noise, mover = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 2])
        deviations = np.concatenate([true.output_noise, true.input_noise])
        spans = np.array([self.moves.get(tag, 0.0) for tag in tags])
        offsets, before, aims = np.zeros((3, len(tags)))
        wiring = [(loop, tags.index(loop.measured), tags.index(loop.manipulated)) for loop in self.loops]
        set_points, x, u = self._rest(true)
        rest = np.concatenate([set_points, true.nominal])
        resets = np.concatenate([set_points, u])
        move_every = max(round(self.move_every_s / self.period_s), 1)
        for count in itertools.count():
            time_s = count * self.period_s
            if moves and count % move_every == move_every // 2:
                before, aims = offsets, spans * mover.uniform(-1, 1, len(tags))
            moving_s = ((count - move_every // 2) % move_every + 1) * self.period_s
            offsets = aims if moving_s >= self.move_over_s else before + (aims - before) * moving_s / self.move_over_s
            p = np.clip(process.apply(time_s, true.normal), least, most)
            errors = deviations * noise.standard_normal(len(tags))
            read = for_loops.apply(time_s, np.concatenate([true.measure(x, u, p), u]) + errors)
            demands = rest + offsets  # the outputs' set points, then the inputs
            for loop, output, driven in wiring:
                action = loop.gain * (demands[output] - read[output])
                reset = resets[driven] + action * self.period_s / loop.integral_s
                resets[driven] = min(max(reset, loop.low), loop.high)
                demands[driven] = min(max(resets[driven] + action, loop.low), loop.high)
            u = demands[len(self.outputs) :]
            yield for_record.apply(time_s, np.concatenate([true.measure(x, u, p), u]) + errors)
            x = np.clip(true.step(x, u, p) + true.state_noise * noise.standard_normal(len(x)), true.low, true.high)

    def _rest(self, true: Dynamics) -> tuple[Array, Array, Array]:
        """The set points, and the states and inputs at which the true plant holds them."""
        model = self.dynamics()
        u = true.nominal.copy()
        p = true.normal
        try:
            x = (model if self.loops else true).steady_state(u, model.normal if self.loops else p)
        except ValueError:  # a level that only its loop holds
            x = model.initial
        set_points = model.measure(x, u, model.normal)
        inner = [loop.manipulated for loop in self.loops if loop.manipulated in self.outputs]
        held = [self.outputs.index(loop.measured) for loop in self.loops if loop.measured not in inner]
        driven = [self.inputs.index(loop.manipulated) for loop in self.loops if loop.manipulated not in inner]
        for _ in range(30 if self.loops else 0):
            f, h = true.linearised_rates(x, u, p), true.linearised_measure(x, u, p)
            slopes = np.block([[f.x, f.u[:, driven]], [h.x[held], h.u[np.ix_(held, driven)]]])
            move = np.linalg.lstsq(slopes, np.concatenate([f.value, (h.value - set_points)[held]]))[0]
            x = np.clip(x - move[: len(x)], true.low, true.high)
            u[driven] -= move[len(x) :]
        return np.where(np.isin(self.outputs, inner), true.measure(x, u, p), set_points), x, u
