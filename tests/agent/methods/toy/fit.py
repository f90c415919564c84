import numpy as np

from tests.agent.methods.toy import MARGIN
from tests.agent.methods.toy.design import ToyDesign


def fit(model, values, progress):
    outputs = values[:, : len(model.roles.outputs)]
    centre = np.nanmean(outputs, axis=0)
    return ToyDesign(model.roles, centre, MARGIN.of(model) * np.nanmax(np.abs(outputs - centre), axis=0)), []
