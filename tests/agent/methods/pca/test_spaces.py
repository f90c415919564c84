"""The indices, limits and contributions, against scikit-learn, general optimisers and published rates."""

import tracemalloc

import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.decomposition import PCA, KernelPCA

from agent.methods.pca.components import MAX_LANDMARKS, kernel_space, linear_space

# Russell, Chiang and Braatz (2000), table 4: missed detections of faults 1 to 21, per thousand.
RUSSELL_T2 = [8, 20, 998, 956, 775, 11, 85, 34, 994, 666, 794, 29, 60, 158, 988, 834, 259, 113, 996, 701, 736]
RUSSELL_SPE = [3, 14, 991, 38, 746, 0, 0, 24, 981, 659, 356, 25, 45, 0, 973, 755, 108, 101, 873, 550, 570]


def correlated(count, seed=0):
    rng = np.random.default_rng(seed)
    mixing = np.array([[1, 0.8, 0.2, -0.5, 0.6], [0.1, 0.5, -1, 0.7, 0.6]])
    points = rng.normal(size=(count, 2)) @ mixing + rng.normal(size=(count, 5)) * [0.1, 0.15, 0.1, 0.2, 0.1]
    return points - points.mean(axis=0)


def test_linear_indices_agree_with_scikit_learn():
    train, new = correlated(200), 2 * correlated(30, 1)
    peer, space = PCA(2).fit(train), linear_space(train, 2)
    spe, t2 = space.indices(new)
    np.testing.assert_allclose(spe, ((new - peer.inverse_transform(peer.transform(new))) ** 2).sum(axis=1))
    np.testing.assert_allclose(t2, (peer.transform(new) ** 2 / peer.explained_variance_).sum(axis=1))
    np.testing.assert_allclose(np.sum(space.shares(new), axis=2), [spe, t2, space.limits.combine(spe, t2)])


def test_kernel_indices_agree_with_scikit_learn():
    both = correlated(120)
    peer = KernelPCA(kernel="rbf", gamma=1 / 8).fit(both)
    spe, t2 = kernel_space(both, 8.0, 6).indices(both)
    # With every component kept, the scores of a training sample hold all of its feature vector.
    np.testing.assert_allclose(spe, (peer.transform(both)[:, 6:] ** 2).sum(axis=1), atol=1e-8)
    new = 2 * correlated(30, 1)
    t2 = kernel_space(both, 8.0, 6).indices(new)[1]
    np.testing.assert_allclose(t2, (peer.transform(new)[:, :6] ** 2 / peer.eigenvalues_[:6] * 119).sum(axis=1))


def test_one_gaussian_sample_in_a_hundred_passes_each_textbook_limit():
    space = linear_space(correlated(50_000), 2)
    spe, t2 = space.indices(correlated(50_000, 1))
    limits = space.limits
    rates = np.mean([spe > limits.spe, t2 > limits.t2, limits.combine(spe, t2) > limits.combined], axis=1)
    np.testing.assert_allclose(rates, 0.01, atol=0.003)


@pytest.mark.parametrize("missing", [[], [3]])
@pytest.mark.parametrize("fit", [linear_space, lambda points: kernel_space(points, 50.0)])
def test_reconstruction_agrees_with_a_general_optimiser(fit, missing):
    space, point = fit(correlated(250)), correlated(9, 1)[0] + [0, 1.5, 0, 0, 0]

    def least(free):
        def index(values):
            trial = point.copy()
            trial[free] = values
            return space.limits.combine(*space.indices(trial[None]))[0]

        return minimize(index, point[free])

    seen = point.copy()
    seen[missing] = np.nan
    index, sizes, contributions = space.reconstruct(seen)
    whole = least(missing).fun if missing else space.limits.combine(*space.indices(point[None]))[0]
    assert index == pytest.approx(whole, rel=1e-3)
    assert contributions.argmax() == 1
    for tag in sorted({*range(5)} - {*missing}):
        best = least([tag, *missing])
        assert index - contributions[tag] == pytest.approx(best.fun, rel=1e-3)
        assert sizes[tag] == pytest.approx(point[tag] - best.x[0], abs=0.02)


def test_kernel_memory_does_not_grow_with_the_record():
    points = correlated(40_000)
    tracemalloc.start()
    space = kernel_space(points, 50.0)
    space.indices(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(space.landmarks) == MAX_LANDMARKS
    assert peak < 25e6  # the kernel of every sample with every landmark would take 96 MB


def test_tennessee_eastman_missed_detections_are_russells(shared):
    folder = shared / "data" / "tep"
    train = np.loadtxt(folder / "d00.dat").T
    mean, scale = train.mean(axis=0), train.std(axis=0, ddof=1)
    space = linear_space((train - mean) / scale, 11)
    runs = np.array([space.indices((np.loadtxt(folder / f"d{run:02}_te.dat") - mean) / scale) for run in range(22)])
    tenth_highest = np.sort(runs[0], axis=1)[:, -10, None]
    missed = (runs[1:, :, 160:] <= tenth_highest).mean(axis=2)
    np.testing.assert_allclose(missed.T, np.array([RUSSELL_SPE, RUSSELL_T2]) / 1000, atol=0.03, rtol=0)
