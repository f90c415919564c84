"""How a model's equations fit a record, as tables and sentences, for the terminal and the report."""

import math
from collections.abc import Iterator
from itertools import compress

from agent.commission.calibration import EquationFit
from agent.diagnosis.fitting.adequacy import HORIZON
from agent.wording.formats import listing, reading, rounded, span, visible

Table = list[tuple[str, ...]]  # the first row has the headings


def parameters(fit: EquationFit) -> Table:
    rows: Table = [("parameter", "given", "estimated", "")]
    for each in fit.estimates:
        value, error = (_number(number, each.error) for number in (each.value, each.error))
        remark = ", ".join(compress(("not determined", "far from what is given"), (not each.determined, each.far)))
        name = ", ".join(filter(None, (each.name, visible(fit.equations.descriptions.get(each.name, "")))))
        rows.append((name, f"{rounded(each.given, 7)} ± {rounded(100 * each.share, 3)}%", f"{value} ± {error}", remark))
    return rows


def predictions(fit: EquationFit) -> Table:
    outputs, adequacy = _outputs(fit), fit.adequacy
    rows: Table = [("measurement", "by the equations", "by a fitted model", "its noise", "")]
    for tag, *errors, worse in zip(outputs, *adequacy.errors, adequacy.noise, adequacy.much_worse, strict=True):
        rows.append(
            (tag, *(rounded(each) if math.isfinite(each) else "-" for each in errors), "much worse" * int(worse))
        )
    return rows


def about_predictions(fit: EquationFit) -> str:
    return f"The typical error of a prediction from the inputs, up to {span(HORIZON * fit.section.period_s)} ahead:"


def remarks(fit: EquationFit) -> Iterator[str]:
    if unknown := [each.name for each in fit.estimates if not each.determined]:
        yield f"The record cannot determine {listing(unknown)}: too little depends on it, or another does the same."
    if far := [each.name for each in fit.estimates if each.far]:
        yield f"Check {listing(far)}. Such an estimate is used, but may be making up for an error elsewhere."


def warning(fit: EquationFit) -> str:
    """Empty if the equations do about as well as a fitted model."""
    cure = "Check their signs, units and constants. List a doubtful constant under `uncertain`."
    if not fit.adequacy.solved:
        return f"The equations have no finite solution on part of this record. {cure}"
    if worse := list(compress(_outputs(fit), fit.adequacy.much_worse)):
        return (
            f"The equations predict {listing(worse)} much worse than a model fitted to this record does. {cure} "
            "Put what wanders unmeasured under `disturbances`. As they stand, they will miss faults or misname them."
        )
    if not all(map(math.isfinite, fit.adequacy.errors[0])):
        return "The record has too few unbroken stretches to say how well the equations fit it."
    return ""


def verdict(fit: EquationFit) -> str:
    return warning(fit) or "The equations predict no measurement much worse than a fitted model does."


def _outputs(fit: EquationFit) -> tuple[str, ...]:
    return (fit.section.fitted or fit.section.model).roles.outputs


def _number(value: float, error: float) -> str:
    return f"{value:.4g}" if error > 1e4 else reading(value, error / 10)
