"""A large model outside the sparse route's assumptions is told which one fails, before any dense work."""

import re

import numpy as np
import pytest
from scipy import sparse

import hybrid2fmu as h
from hybrid2fmu.reduction import pipeline
from hybrid2fmu.reduction.diagnosis.assumptions import failed_assumption
from hybrid2fmu.reduction.projection.energy import dissipated_energy
from hybrid2fmu.reduction.wording.sentences import sentence
from tests.samples import chain

LARGE, SMALL = 7000, 100


class GoesOn(Exception):
    pass


@pytest.fixture
def stopped(monkeypatch):
    """``reduce`` ends where its dense work could begin."""

    def stop(*_, **__):
        raise GoesOn

    monkeypatch.setattr(pipeline, "exactly_reduced", stop)


def model(*pencils, transitions=None):
    ones = np.ones(pencils[0][0].shape[0])
    modes = {name: h.Mode(A, ones, ones, E=E) for name, (A, E) in zip("abc", pencils, strict=False)}
    return h.HybridModel("m", modes, transitions)


def mass(size, coupling=0.25):
    return sparse.diags_array([coupling, 1.0, coupling], offsets=[-1, 0, 1], shape=(size, size))


def bump(size, height):
    return sparse.diags_array(height * np.isin(np.arange(size), [10, 11, 12]))


def capacity(size):
    return model((chain(size), mass(size)), (chain(size), mass(size)), (chain(size), mass(size) + bump(size, 2.0)))


def lumped(size, A=None):
    A = chain(size) - size**2 * sparse.eye_array(size) if A is None else A
    return model((A, None), (A, sparse.eye_array(size) + bump(size, 1.0)))


def reset(size):
    steps = [h.Transition("a", "go", "b"), h.Transition("b", "flush", "a", sparse.eye_array(size) - bump(size, 1.0))]
    return model((chain(size), None), (chain(size), None), transitions=steps)


def oscillators(size):
    rates = np.geomspace(1, 100, size // 2)
    blocks = [
        [None, sparse.eye_array(size // 2)],
        [sparse.diags_array(-(rates**2)), sparse.diags_array(-0.02 * rates * (rates > 2))],
    ]
    return model((sparse.block_array(blocks), None))


def unstable(size, drift=0.0):
    A = chain(size) + 10 * sparse.eye_array(size) + drift * size * sparse.eye_array(size, k=1)
    return model((chain(size), None), (A - drift * size * sparse.eye_array(size, k=-1), None))


def insulated(size):
    """Only one mode is, so the state that lasts there cannot be split off."""
    return model(
        (chain(size) + sparse.coo_array(([float(size**2)], ([0], [0])), (size, size)), None), (chain(size), None)
    )


def passing_growth(size):
    pair = sparse.coo_array(([30.0], ([10], [11])), (size, size))
    A = -sparse.diags_array(np.arange(1.0, size + 1))
    return model((A, None), (A + pair, None))


FAILING = {
    capacity: r"one E.*'a' and 'c' in the rows of 3 of.*\(state 11, state 12, state 13\), by a factor of up to 3:",
    lumped: r"factor of up to 2:.*that is the same model",
    (lambda size: lumped(size, chain(size))): r"Scaling the rows to the E of 'a' does not help",
    reset: r"identity resets.*b --flush--> a changes 3 of .*\(state 11, state 12, state 13\)",
    oscillators: r"negative definite.*zero for 4,027 of the 7,000 states.*second-order.*--damping",
    unstable: r"not in mode 'b'.*unstable",
    (lambda size: unstable(size, 0.1)): r"not in mode 'b'.*unstable",
    insulated: r"loses no energy",
    passing_growth: r"not in mode 'b'.*grow for a while, most at state 11, state 12, though",
    (lambda size: model((1e9 * sparse.eye_array(size, k=1) - sparse.eye_array(size), None))): r"grow for a while",
    (lambda size: model((chain(size), mass(size, 0.7)))): r"E is indefinite",
    (lambda size: model((chain(size), mass(size) + 0.1 * sparse.eye_array(size, k=2)))): r"E is not symmetric",
}


@pytest.mark.parametrize(("make", "message"), FAILING.items(), ids=range(len(FAILING)))
def test_a_large_model_is_told_what_fails_and_where(stopped, make, message):
    with pytest.raises(h.CertificationError, match=message) as refusal:
        h.reduce(make(LARGE))
    assert refusal.value.cause == "too_large"


@pytest.mark.parametrize("make", FAILING, ids=range(len(FAILING)))
def test_the_solver_refuses_the_same_models(make):
    assert failed_assumption(make(SMALL)) is not None
    assert dissipated_energy(make(SMALL)) is None


def test_a_full_matrix_is_named():
    assert "100 % are not" in sentence(failed_assumption(model((-np.eye(30) - 1, None))).cause)


def test_the_rate_of_growth_is_that_of_the_closed_form():
    rate = re.search(r"at least ([\d.]+) per second", sentence(failed_assumption(unstable(1000)).cause))[1]
    assert float(rate) == pytest.approx(10 - np.pi**2 / 4, rel=0.01)


def test_rows_that_only_need_weights_fail_nothing():
    rows = sparse.diags_array(np.resize([1.0, 50.0], SMALL))
    assert failed_assumption(model((rows @ chain(SMALL), None))) is None


def test_the_remedies_lead_to_the_sparse_route():
    first, second = lumped(SMALL).modes.values()
    rows = sparse.diags_array(1 / second.E.diagonal())
    for mended in (
        model((first.A, None), (rows @ second.A, None)),
        model((capacity(SMALL).modes["c"].A, capacity(SMALL).modes["c"].E)),
        model(*((mode.A, mode.E) for mode in reset(SMALL).modes.values())),
        model((insulated(SMALL).modes["a"].A - bump(SMALL, 1.0), None)),
    ):
        assert dissipated_energy(mended) is not None


@pytest.mark.parametrize("make", [capacity, reset])
def test_the_size_that_a_refusal_names_goes_on_with_a_warning(stopped, caplog, make):
    with pytest.raises(h.CertificationError) as refusal:
        h.reduce(make(12_000))
    size = int(re.search(r"coarser model of up to ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    with pytest.raises(GoesOn):
        h.reduce(make(size))
    assert re.search(r"The sparse route .* needs .* may need about \d+ min", caplog.text)
    with pytest.raises(h.CertificationError):
        h.reduce(make(size + 100))


def test_a_model_that_suits_the_route_or_is_small_once_trimmed_hears_nothing(stopped, caplog):
    ends = np.isin(np.arange(LARGE), [0, LARGE // 2])
    (mode,) = oscillators(LARGE).modes.values()
    for quiet in (model((chain(LARGE), None)), h.HybridModel("m", {"a": mode.replace(B=ends)}), capacity(2000)):
        with pytest.raises(GoesOn):
            h.reduce(quiet)
    assert not caplog.text


@pytest.mark.parametrize("options", [{"solver": "clarabel"}, {"uncertified": True}])
def test_an_option_that_calls_for_dense_work_is_named(stopped, options):
    with pytest.raises(h.CertificationError, match="Leave out --uncertified, --solver clarabel"):
        h.reduce(model((chain(LARGE), None)), 5, **options)
