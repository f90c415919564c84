"""A model of equations as the linear methods need it."""

from dataclasses import replace

import numpy as np

from agent.diagnosis.declared import DeclaredFault
from agent.diagnosis.interface import Array
from agent.diagnosis.model import SectionModel


def linearised(model: SectionModel, values: Array | None = None) -> SectionModel:
    """`equations` become `plant`, and their fault parameters declared faults. Any other model is left as it is.

    The operating point is the steady state of the mean inputs in `values`, (samples, tags). Where there is none, as
    for a level that only its loop holds, it is the states' `initial` at the nominal inputs.
    """
    if (equations := model.equations) is None:
        return model
    from plants.equations.dynamics import Dynamics

    outputs = model.roles.outputs
    dynamics = Dynamics(equations, outputs, model.roles.inputs, model.period_s)
    u = dynamics.nominal
    if values is not None and np.isfinite(inputs := values[:, len(outputs) :]).any(axis=0).all():
        u = np.nanmean(inputs, axis=0)
    try:
        x = dynamics.steady_state(u, dynamics.normal)
    except ValueError:
        x, u = dynamics.initial, dynamics.nominal
    rates = dynamics.linearised_rates(x, u, dynamics.normal)
    measured = dynamics.linearised_measure(x, u, dynamics.normal)
    if not all(np.isfinite(part).all() for part in (*rates, *measured)):
        raise ValueError(
            "equations: they have no finite value or slope at the states' `initial`. Look for a division by zero, "
            "or a sqrt or log of zero or less."
        )
    faults = []
    for index, (name, fault) in enumerate(equations.faults.items()):
        shown = {tag: float(slope) for tag, slope in zip(outputs, measured.p[:, index], strict=True) if slope}
        if not (shown or rates.p[:, index].any()):
            raise ValueError(
                f"equations.faults.{name} has no effect at the operating point, so a linear method cannot see it. "
                "Calibrate on a record in which it would act, or choose a nonlinear `method`."
            )
        faults.append(DeclaredFault(name, fault.unit, outputs=shown, states=rates.p[:, index]))
    return replace(model, equations=None, plant=dynamics.linear_model(x, u), faults=(*faults, *model.faults))
