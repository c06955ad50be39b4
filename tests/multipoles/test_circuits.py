import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from multipoles.spheres import K
from support import central_difference

import diffchain as dc

slow = pytest.mark.slow
BAND = np.linspace(1540.0, 1560.0, 5)
RADII = np.array([170.0, 200.0])
NETLIST = {
    "instances": {"a": "defect", "line": "line", "b": "defect"},
    "connections": {"a,right0": "line,left0", "line,right0": "b,left0"},
    "ports": {"in": "a,left0", "out": "b,right0"},
}


def spheres(radius, wavelength, index=3.48):
    return dc.Particle.sphere(2 * np.pi * radius / wavelength, index)


def chain(wavelength, radius=200.0):
    return dc.Chain(spheres(radius, wavelength), 2 * np.pi * 450 / wavelength)


def defect(wavelength, radii=RADII, left=200.0):
    middle = spheres(radii, wavelength, 3.48 + 0j)
    return dc.junction(chain(wavelength, left), chain(wavelength), middle)


@pytest.mark.slow
def test_transmitted_power_is_guarded():
    left, right, middle = chain(1550.0, 190.0), chain(1550.0), spheres(RADII, 1550, 3.48 + 0j)
    merit = dc.transmitted_power(right, right, spheres(np.full(2, 200.0), 1550, 3.48 + 0j))
    assert merit.ok and abs(merit.value - 1) < 1e-10
    lossy = dc.Particle.sphere(K * RADII, 3.48 + 0.03j)
    for refused, status in [
        (dc.transmitted_power(left, right, lossy), dc.Status.TOO_LOSSY),
        (dc.transmitted_power(left, right, middle, modes=2), dc.Status.WEAKLY_BOUND),
        (dc.transmitted_power(chain(1550.0, 150.0), right, middle), dc.Status.WEAKLY_BOUND),
        (dc.transmitted_power(right, chain(1550.0, 150.0), middle), dc.Status.WEAKLY_BOUND),
        (dc.transmitted_power(chain(1550.0, 214.0), right, middle), dc.Status.NO_GUIDED_MODE),
    ]:
        assert refused.status == dc.squared_error(refused, 0.5).status == status
        assert np.isnan(refused.value)


@slow
def test_squared_errors_fit_a_line():
    x, y = np.arange(4.0), np.array([1.0, 2.5, 2.9, 4.4])

    def objective(p):
        def miss(case):
            return dc.squared_error(p["line"][0] * case[0] + p["line"][1], case[1])

        return dc.over_cases(miss, (x, y), statistic="mean")

    variables = {"line": dc.Variable(np.zeros(2), -5, 5)}
    design = dc.optimize(objective, variables, optimizer="gauss_newton", progress=False)
    np.testing.assert_allclose(design.parameters["line"], np.polyfit(x, y, 1), rtol=1e-5)


def test_scikit_rf_reads_a_delay_as_a_delay(tmp_path):
    skrf = pytest.importorskip("skrf")
    found = dc.s_parameters(lambda w: defect(w, np.full(2, 200.0)), BAND)
    network = skrf.Network(found.write_touchstone(tmp_path / "line"))
    assert network.port_names == ["left0", "right0"]
    np.testing.assert_allclose(network.f, 299792458 / (BAND[::-1] * 1e-9), rtol=1e-14)
    np.testing.assert_allclose(network.s[::-1, 1, 0], np.exp(-3j * found.beta_d[:, 1]), atol=1e-10)
    # Three periods take longer than light does.
    assert (network.s21.group_delay.real > 3 * 450e-9 / 299792458).all()
    with pytest.raises(FileExistsError, match="overwrite"):
        found.write_touchstone(tmp_path / "line.s2p")
    with pytest.raises(ValueError, match=r"\.s2p"):
        found.write_touchstone(tmp_path / "line.s4p")


@pytest.mark.parametrize("count", [2, 3, 4, 5, 9])
def test_touchstone_keeps_rows_and_columns_apart(count, tmp_path):
    skrf = pytest.importorskip("skrf")
    s = np.random.default_rng(0).normal(size=(5, count, count, 2)) @ [1, 1j]
    ports = tuple(f"left{i}" for i in range(count))
    made = dc.SParameters(BAND, ports, s, s[:, 0], 0 * BAND)
    read = skrf.Network(made.write_touchstone(tmp_path / "any"))
    np.testing.assert_array_equal(read.s[::-1], s.conj())
    assert made.to_xarray().s.sel(out_port="left1", in_port="left0")[2] == s[2, 1, 0]


def test_a_cut_off_is_named():
    with pytest.raises(dc.SolverError, match="left chain is cut off at 1540 nm"):
        dc.s_parameters(lambda w: defect(w, left=213.0), BAND)
    with pytest.raises(dc.SolverError, match="left chain is cut off inside.* 1 at 1550 nm and 0"):
        dc.s_parameters(lambda w: defect(w, left=200.0 if w < 1552 else 150.0), BAND)
    with pytest.raises(ValueError, match="rise or fall"):
        dc.s_parameters(defect, [1550, 1560, 1555])


@slow
def test_ports_keep_their_modes_through_a_crossing():
    """The electric and the magnetic wave of "z" do not couple, and swap their slots at 1550 nm."""

    def line(wavelength):
        shift = (wavelength - 1550) / 10
        both = dc.Chain(dc.Particle(100 + shift, 100 - shift), 0.2)
        middle = dc.Particle(np.full(2, 100 + shift), np.full(2, 100 - shift))
        return dc.junction(both, both, middle, polarization="z")

    found = dc.s_parameters(line, [1520, 1540, 1560, 1580])
    assert found.ports == ("left0", "left1", "right0", "right1")
    np.testing.assert_allclose(found.beta_d[:, 2], found.beta_d[::-1, 3], atol=1e-10)
    assert abs(np.sign(np.diff(found.beta_d[:, 2].real)).sum()) == 3
    through = np.exp(3j * found.beta_d[:, 2:, None]) * np.eye(2)
    np.testing.assert_allclose(found.s[:, 2:, :2], through, atol=1e-9)


def test_a_mode_that_changes_its_sign_leaves_no_jump():
    def flipped(wavelength):
        result, sign = defect(wavelength), 1 if wavelength < 1552 else -1
        amplitude = result.amplitude * np.array([[1, sign], [sign, 1]])[:, :, None, None]
        return eqx.tree_at(
            lambda r: (r.amplitude, r.incident[1].vector, r.outgoing[1].vector),
            result,
            (amplitude, sign * result.incident[1].vector, sign * result.outgoing[1].vector),
        )

    expected = [defect(wavelength).amplitude[..., 0, 0] for wavelength in BAND]
    np.testing.assert_array_equal(dc.s_parameters(flipped, BAND).s, expected)


def by_hand(radii, periods):
    """Two equal junctions and the chain between them, as a Fabry-Pérot resonator."""
    s = dc.sax_junction(defect)(wl=1.55, radii=radii)
    line = dc.sax_straight(chain)(wl=1.55, periods=periods)
    there, back = line["left0", "right0"], line["right0", "left0"]
    echo = s["left0", "left0"] * s["right0", "right0"] * there * back
    return s["left0", "right0"] ** 2 * there / (1 - echo)


def in_sax(radii, periods):
    sax = pytest.importorskip("sax")
    models = {"defect": dc.sax_junction(defect), "line": dc.sax_straight(chain)}
    with jax.numpy_rank_promotion("allow"):
        circuit, _ = sax.circuit(NETLIST, models, backend="filipsson_gunnar")
        return circuit(wl=1.55, radii=radii, periods=periods)["in", "out"]


@slow
@pytest.mark.parametrize("cascade", [by_hand, in_sax])
def test_a_cascade_approaches_the_direct_solution(cascade):
    for periods, lowest, highest in [(10, 1e-3, 4e-3), (100, 0, 3e-4)]:
        found = cascade(RADII, periods)
        radii = np.concatenate(
            [RADII, np.full(periods + 1, 200.0), RADII, np.full(100 - periods, 200.0)]
        )
        direct = defect(1550.0, radii)
        beyond = np.exp(1j * (100 - periods) * direct.outgoing[1].beta_d[0])
        assert lowest < abs(found - direct.amplitude[1, 0, 0, 0] / beyond) < highest

    def power(step):
        return jnp.abs(cascade(RADII + step, 100)) ** 2

    np.testing.assert_allclose(jax.grad(power)(0.0), central_difference(power, 0.0, 1e-2), 1e-6)


def test_a_model_refuses_what_it_cannot_stand_for():
    with pytest.raises(dc.SolverError, match="1550 nm. It needs 2 bound on the left"):
        dc.sax_junction(defect, modes=(2, 1))(wl=1.55)
    with pytest.raises(ValueError, match="whole number"):
        dc.sax_straight(chain)(periods=2.5)
    with pytest.raises(TypeError, match="needs a default"):
        dc.sax_straight(lambda wavelength, radius: chain(wavelength, radius))


def halved(wavelength, radii=RADII):
    """`defect` at half the size, which guides at 775 nm and not at 1,550 nm."""
    return defect(2 * wavelength, radii)


def tabulated_near_775(wavelength):
    if not 700 < wavelength < 800:
        raise ValueError("The table does not reach so far.")
    return halved(wavelength)


@pytest.mark.parametrize("junction_at", [halved, tabulated_near_775])
def test_a_model_for_another_wavelength_still_names_its_ports(junction_at):
    model = dc.sax_junction(junction_at)
    probed, solved = model(), model(wl=0.775)
    assert probed.keys() == solved.keys() and np.isnan(list(probed.values())).all()
    np.testing.assert_allclose(solved["left0", "right0"], defect(1550.0).amplitude[1, 0, 0, 0])
    with pytest.raises((dc.SolverError, ValueError), match=r"1550 nm|so far"):
        model(wl=1.55)
    # A circuit that gets no `wl` passes each model's default back to it.
    with pytest.warns(UserWarning, match="got no `wl`"):
        model(wl=inspect.signature(model).parameters["wl"].default)


@slow
@pytest.mark.parametrize("backend", ["klu", "filipsson_gunnar"])
def test_a_circuit_at_775_nm_is_that_at_1550_nm_scaled(backend):
    sax = pytest.importorskip("sax")
    line = dc.sax_straight(lambda wavelength: chain(2 * wavelength))
    with jax.numpy_rank_promotion("allow"):
        models = {"defect": dc.sax_junction(halved), "line": line}
        found = sax.circuit(NETLIST, models, backend=backend)[0](wl=0.775)["in", "out"]
    np.testing.assert_allclose(found, by_hand(RADII, 100), 1e-9)
