import control
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from agent.diagnosis.theory.checks import unobservable_modes
from agent.diagnosis.theory.contributions import reconstruct
from agent.diagnosis.theory.gain import Tuning, design_gain
from agent.diagnosis.theory.signatures import steady_signatures, transient_signatures
from agent.methods.thesis.filter import ConstantGainFilter
from agent.methods.thesis.projection import projection_test
from plants.catalogue import PLANTS
from plants.linear import StateSpace

EXCHANGER = PLANTS["exchanger"]().linear_model().discretise(10)
SET_II = design_gain(EXCHANGER, Tuning(0.01))
SET_II_Q = np.diag([0.01] * 6 + [0] * 5)
SCALAR = StateSpace(np.array([[0.4]]), np.eye(1), np.eye(1), np.zeros((1, 1)))
V_5_57 = np.array([[1, 0.5**0.5], [0.5**0.5, 2]])
D_5_8_5, G_5_8_5 = np.array([[2.0, -3], [-5, -3]]), np.array([-1.0, -4])


def innovations(system, k, readings):
    bank = ConstantGainFilter([system], [k], [1], np.zeros((1, len(system.c)), bool))
    return np.array([bank.step(row[None], np.zeros(1, bool)).innovation[0] for row in readings])


def test_scalar_filter_of_5_4_and_appendix_vi():
    best = design_gain(SCALAR, Tuning(q_over_r=5, r=0.2))
    assert (best.k.item(), best.v.item()) == pytest.approx((0.837, 1.227), abs=5e-4)
    assert design_gain(SCALAR, Tuning(5, np.array([[2.0]]), r=0.2)).v.item() == pytest.approx(1.543, abs=5e-4)


def test_gain_agrees_with_python_control():
    predictor, p, _ = control.dlqe(EXCHANGER.a, np.eye(11), EXCHANGER.c, SET_II_Q, np.eye(4))
    np.testing.assert_allclose(EXCHANGER.a @ SET_II.k, predictor, rtol=0, atol=1e-9)
    np.testing.assert_allclose(SET_II.p, p, rtol=0, atol=1e-9)
    np.testing.assert_allclose(design_gain(EXCHANGER, Tuning(0.01, SET_II.k[:6])).p, p, rtol=0, atol=1e-9)


def test_filter_agrees_with_filterpy():
    peer = KalmanFilter(dim_x=11, dim_z=4, dim_u=5)
    peer.F, peer.B, peer.H, peer.Q, peer.x = EXCHANGER.a, EXCHANGER.b, EXCHANGER.c, SET_II_Q, np.zeros(11)
    readings = np.random.default_rng(0).normal(size=(700, 9))
    readings[:300] = 0  # while the peer's own Riccati recursion converges
    theirs = []
    for row in readings:
        peer.update(row[:4])
        theirs.append(peer.y)
        peer.predict(row[4:])
    np.testing.assert_allclose(innovations(EXCHANGER, SET_II.k, readings), theirs, rtol=0, atol=1e-9)
    np.testing.assert_allclose(SET_II.k, peer.K, rtol=0, atol=1e-9)
    np.testing.assert_allclose(SET_II.v, peer.S, rtol=0, atol=1e-9)


def test_set_ii_gain_and_reference_vectors_of_6_3_2():
    printed_gain = np.array([[23, 1, 2, 0], [1, 27, 2, 0], [2, 1, 4, 0], [2, 2, 28, 0], [0, 0, 0, 1], [0, 0, 0, 47]])
    np.testing.assert_allclose(SET_II.k[:6], printed_gain / 1000, atol=0.0035)
    signatures = steady_signatures(EXCHANGER, SET_II.k)
    lengths = np.linalg.norm(signatures, axis=0)
    np.testing.assert_allclose(lengths, [0.932, 0.901, 0.906, 0.703, 60.24, 39.06, 0.607, 0.919, 0.669], rtol=8e-4)
    np.testing.assert_allclose(lengths, [0.932, 0.902, 0.905, 0.692, 60.237, 39.125, 0.596, 0.883, 0.670], rtol=0.05)
    np.testing.assert_allclose(signatures[0, 4:6], [-45.187, 17.376], rtol=0.002)
    np.testing.assert_allclose(signatures[1, 6:8], [-0.084, -0.416], atol=5e-4)  # Fig. 18 corrected


def test_closest_pairs_of_6_3_3():
    signatures = steady_signatures(EXCHANGER, SET_II.k)
    unit = signatures / np.linalg.norm(signatures, axis=0)
    angles = {(i + 1, j + 1): np.degrees(np.arccos(abs(unit[:, i] @ unit[:, j]))) for j in range(9) for i in range(j)}
    closest = {pair: angles[pair] for pair in sorted(angles, key=angles.get)[:4]}
    assert closest == pytest.approx({(4, 7): 17.7, (2, 6): 26.6, (5, 9): 27.1, (6, 9): 28.2}, abs=0.05)


@pytest.mark.parametrize(("tag", "held"), [(0, False), (1, False), (2, False), (3, False), (2, True), (3, True)])
def test_signatures_are_what_a_filter_shows(tag, held):
    random = np.random.default_rng(1)
    system = StateSpace(0.3 * random.normal(size=(3, 3)), *(random.normal(size=s) for s in ((3, 2), (2, 3), (2, 2))))
    k, bias = design_gain(system, Tuning(0.5)).k, np.eye(4)[tag]
    # A loop takes the real input to minus the bias, so that its reading returns to set point.
    real = -np.outer(1 - 0.6 ** np.arange(80), bias[2:]) * held
    outputs = control.forced_response(control.ss(system.a, system.b, system.c, system.d, 1), np.arange(80), real.T)
    shown = innovations(system, k, np.vstack([np.zeros(4), np.hstack([outputs.outputs.T, real]) + bias]))[1:]
    np.testing.assert_allclose(transient_signatures(system, k, 80)[:, :, tag], shown, atol=1e-9)
    np.testing.assert_allclose(steady_signatures(system, k)[:, tag], shown[-1], atol=1e-9)


def test_single_sample_statistic_of_5_8_5():
    projected = projection_test(D_5_8_5, V_5_57).apply(G_5_8_5)
    np.testing.assert_allclose(projected, [[0.621, 0.833], [2.889, 1.607]], atol=5e-4)
    likeliest = reconstruct(G_5_8_5, np.linalg.inv(V_5_57), D_5_8_5.T)
    np.testing.assert_allclose([likeliest.sizes, likeliest.contributions], [[0.384, 0.518], [4.644, 2.553]], atol=5e-4)


def test_standard_error_is_the_scatter_of_the_size():
    draws = np.random.default_rng(2).multivariate_normal(3 * D_5_8_5[:, 0], V_5_57, 20_000)
    test = projection_test(D_5_8_5, V_5_57)
    sizes = test.apply(draws)[0][:, 0]
    assert (sizes.mean(), sizes.std()) == pytest.approx((3, test.size_error[0]), rel=0.015)


def two_tanks(a, c):
    return StateSpace(np.array(a, float), np.zeros((2, 0)), np.array([c], float), np.zeros((1, 0)), ("upper", "lower"))


def test_a_hidden_mode_is_refused_by_name_unless_it_decays():
    with pytest.raises(ValueError, match=r"not observable.*eigenvalue 1 \(in lower\)"):
        design_gain(two_tanks([[0.5, 0], [0.5, 1]], [1, 0]), Tuning())
    with pytest.raises(ValueError, match=r"\(in upper, lower\)"):
        design_gain(two_tanks(np.eye(2), [1, 1]), Tuning())
    decaying = two_tanks([[0.5, 0], [0.5, 0.9]], [1, 0])
    assert [mode.eigenvalue for mode in unobservable_modes(decaying)] == pytest.approx([0.9])
    assert np.isfinite(design_gain(decaying, Tuning()).k).all()
    assert unobservable_modes(two_tanks([[0.5, 0], [0.5, 1]], [0, 1])) == unobservable_modes(EXCHANGER) == []


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gain": np.array([[4.0]])}, r"unstable.*eigenvalue -1.2"),  # 0.4 (1 - 4)
        ({"gain": np.ones((2, 2))}, "gain has shape"),
        ({"gain": np.array([[np.inf]])}, "finite"),
        ({"q_over_r": 0.0}, "q_over_r must be"),
    ],
)
def test_a_bad_tuning_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        design_gain(SCALAR, Tuning(**settings))
