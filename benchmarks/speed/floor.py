"""The least that NumPy can do for a sample: run the filters, and whiten the features in each regime."""

import statistics
import time

import numpy as np

from agent.methods.kalman.filters import Filters


def products_s(design, sections, samples):
    """CPU seconds for so many samples of so many sections at once, with no test, sum or decision."""
    random, (regimes, features, suspects) = np.random.default_rng(0), design.regimes.signatures.shape
    filters = Filters([design.bank] * sections, [design.tags] * sections)
    readings = np.zeros((samples, sections, len(design.roles.tags)))
    never = np.zeros(readings.shape, bool)
    given = random.normal(size=(sections, regimes, samples, features))
    whitening, signatures = (random.normal(size=(sections, regimes, features, each)) for each in (features, suspects))
    seconds = []
    for _ in range(21):
        began = time.process_time()
        filters.run(readings, never[..., 0], never)
        given @ whitening @ signatures
        seconds.append(time.process_time() - began)
    return statistics.median(seconds)
