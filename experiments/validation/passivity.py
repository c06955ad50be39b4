"""The law that a passive device has a passive S-matrix, or says by how much it has not.

It needs no reference. Each route to S-parameters is read as a user reads it, and the largest
singular value of its matrix is compared with what its warning or its file states.
"""

import itertools
import re
import tempfile
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

import diffchain as dc
from diffchain.design.guards import is_bound
from validation.compare import Verdict

_WITH_PORTS = "s_parameters", "Touchstone", "sax_junction", "sax_straight"
ROUTES = "junction", "shares", "overlap", "reflection", *_WITH_PORTS
ALLOWED = 1e-8
# Each of these compiles once. A seed's last digit picks one.
_SHAPES = (*["pair"] * 7, "longitudinal", "multipoles", "cell")
_MAX_WIDTH = 30.0
# Few junctions are near enough to a band edge to seem active, so a seed takes the worst of many.
_CANDIDATES = 8

Matrix = Complex[np.ndarray, "ports ports"]


class Device(NamedTuple):
    """A junction of particles that have no gain."""

    left: dc.Chain
    right: dc.Chain
    middle: Any
    gaps: Float[np.ndarray, " 3"]
    polarization: str
    mirror: Any  # An end for the left chain, detuned so that it may reflect nearly all.

    def solve(self, _wavelength: Any = None) -> Any:
        return dc.junction(*self[:3], gaps=self.gaps, polarization=self.polarization)


def _losses(rng: np.random.Generator) -> Float[np.ndarray, " 4"]:
    """Of the left chain, the middle's two particles and the right chain: none, faint or strong."""
    each = np.choose(
        rng.choice(3, 4, p=[0.15, 0.25, 0.6]),
        [np.zeros(4), 10 ** rng.uniform(-15, -4, 4), 10 ** rng.uniform(-4, -0.7, 4)],
    )
    return each if rng.random() < 0.5 else np.full(4, each[0])


def random_device(rng: np.random.Generator, shape: str) -> Device:
    """Half are slight steps, which radiate too little to hide an excess. The rest are unlike."""
    material = rng.choice(["dielectric", "metal", "ideal"], p=[0.5, 0.25, 0.25])
    if shape in ("multipoles", "cell"):
        material = "dielectric"
    spread = 10 ** rng.uniform(-3, -1.7) if rng.random() < 0.5 else 0.06
    change, loss = 1 + spread * rng.uniform(-1, 1, (3, 4)), _losses(rng)
    gaps = 1 + spread * rng.uniform(0, 5, 3)
    if rng.random() < 0.3:  # The middle continues the chains, so the planes lie further out.
        change[:, 1:3], loss[1:3], gaps[[0, 2]] = change[:, [0, 3]], loss[[0, 3]], change[0, [0, 3]]
    kd = rng.uniform(*((0.9, 2.4) if material == "dielectric" else (0.15, 0.8))) * change[0]
    gaps /= change[0, 3]
    size = kd.min() * rng.uniform(0.4, 0.465) * change[1]
    size = np.minimum(size, 0.499 * kd[3] * gaps.min())
    if material == "metal":  # Around its plasmon, where the bands are narrow.
        index = np.sqrt(-rng.uniform(1.9, 2.9) * change[2] + 2j * loss)
    else:  # Up to its magnetic resonance, and so to the band's edge.
        lowest, highest = (2.9, 3.15) if shape == "longitudinal" else (2.75, 3.0)
        index = rng.uniform(lowest, highest) / size.mean() + 0.3j * loss
    detuning = rng.uniform(-2.5, 1.4) + np.array([0, rng.choice([0, 1]) * rng.uniform(-0.5, 0.5)])

    def particle(at: Any, shift: float = 1.0) -> Any:
        if material == "ideal":  # It guides two modes each way, or one.
            each = (own * shift * change[1, at] - 1j * loss[at] for own in detuning)
            return dc.Particle(*(value / kd[0] ** 3 for value in each), size_parameter=size[at])
        if shape == "multipoles":
            return dc.TMatrix.sphere(size[at], shift * index[at], 2)
        return dc.Particle.sphere(size[at], shift * index[at])

    def chain(at: int) -> dc.Chain:
        if shape != "cell":
            return dc.Chain(particle(at), kd[at])
        start, step = rng.uniform(-1, 1), 0.5 + 0.003 * rng.random()
        return dc.Chain(dc.Cell(particle([at, at]), start + np.array([0, step])), 2 * kd[at])

    if shape == "cell":  # Twice the period must still lie below the light line.
        shrink = rng.uniform(0.8, 1.4) / kd.max()
        kd, size, index, gaps = kd * shrink, 0.98 * size * shrink, index / (0.98 * shrink), gaps / 2
    polarization = "z" if shape == "longitudinal" else "x"
    mirror = None if shape == "cell" else particle([0, 0, 0], rng.uniform(1, 1.08))
    return Device(chain(0), chain(3), particle([1, 2]), gaps, polarization, mirror)


def _has_ports(device: Device) -> bool:
    """A failed search counts as a yes, so that its refusal is reported."""
    for chain in device[:2]:
        modes = dc.guided_modes(chain, polarization=device.polarization)
        if modes.ok and not is_bound(modes, chain.kd, _MAX_WIDTH).any():
            return False
    return True


def _matrix(result: Any) -> Matrix:
    return np.block([list(row) for row in np.asarray(result.amplitude)])


def hardest_device(seed: int) -> Device:
    """The seed's junction with the largest singular value, or its first if that is refused."""
    rng, shape = np.random.default_rng([seed, 4]), _SHAPES[seed % len(_SHAPES)]
    drawn = (random_device(rng, shape) for _ in range(50 * _CANDIDATES))
    devices = list(itertools.islice(filter(_has_ports, drawn), _CANDIDATES))
    results, _ = _with_warnings(lambda: [device.solve() for device in devices])
    largest = [np.linalg.norm(np.nan_to_num(_matrix(result)), 2) for result in results]
    return devices[int(np.argmax(largest)) if results[0].ok else 0]


def _excess(s: Matrix) -> float:
    return max(float(np.linalg.norm(s, 2)) - 1, 0)


def judged(s: Matrix, said: str) -> Verdict:
    """The excess of `s` against the one that a text states, to two digits. No word means none."""
    stated = re.search(r"exceeds 1 by ([\d.e+-]*\d)", said)
    # No particle here has gain, so a text that blames gain has stated nothing true.
    figure = float(stated[1]) if stated and "with gain" not in said else 0
    return Verdict("OK", abs(_excess(s) - figure), figure, ALLOWED + 0.05 * figure)


def _with_warnings(call: Callable[[], Any]) -> tuple[Any, str]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), " ".join(str(warning.message) for warning in caught)


def read_touchstone(found: dc.SParameters) -> tuple[Matrix, str]:
    """The file's first matrix, or its transpose, and its comments if they say it is not passive."""
    with tempfile.TemporaryDirectory() as folder:
        lines = found.write_touchstone(f"{folder}/device").read_text().splitlines()
    said = " ".join(line[2:] for line in lines if line[0] == "!")
    numbers = np.array(" ".join(line for line in lines if line[0] not in "!#").split(), float)
    ports = len(found.ports)
    s = (numbers[1 : 1 + 2 * ports**2].reshape(ports, ports, 2)) @ [1, 1j]
    return s, "" if "file is passive" in said else said


def _of_a_model(model: Callable[..., dict], **settings: Any) -> Verdict:
    try:
        entries, said = _with_warnings(lambda: model(wl=1.0, **settings))
    except dc.SolverError:
        return Verdict("MODE_LOST", np.nan, np.nan, ALLOWED)
    ports = sorted({port for port, _ in entries})
    return judged(np.array([[entries[a, b] for a in ports] for b in ports]), said)


def _of_an_end(device: Device) -> Verdict:
    end, said = _with_warnings(
        lambda: dc.reflection(device.left, device.mirror, polarization=device.polarization)
    )
    verdict = judged(np.nan_to_num(end.amplitude), said)
    return verdict._replace(status=dc.Status(int(end.status)).name)


def check_device(device: Device) -> dict[str, Verdict]:
    """A verdict on each route, and on whether the modes' overlap can account for the excess."""
    result, said = _with_warnings(device.solve)
    status = dc.Status(int(result.status)).name
    verdicts = dict.fromkeys(ROUTES, Verdict(status, 0.0, float(result.error), ALLOWED))
    if not result.ok:
        return verdicts
    s = _matrix(result)
    verdicts["junction"], overlap = judged(s, said), float(result.overlap)
    lacking = max(-float(result.radiated.min()), 0)
    verdicts["shares"] = Verdict(status, 0.0 if said else lacking, lacking, ALLOWED)
    verdicts["reflection"] = _of_an_end(device)
    # A change of the power's form by ε moves a singular value by about ε, for each pair of modes.
    modes = sum(int(each.found.sum()) for each in result.incident)
    verdicts["overlap"] = Verdict(status, _excess(s), overlap, ALLOWED + modes * overlap)
    try:
        found, said = _with_warnings(
            lambda: dc.s_parameters(device.solve, [1000.0], max_width=_MAX_WIDTH)
        )
    except dc.SolverError:  # A side has no bound mode, and so no port.
        return verdicts | dict.fromkeys(_WITH_PORTS, Verdict("NO_GUIDED_MODE", 0.0, 0.0, ALLOWED))
    left = found.ports.index("right0")
    counts, limit = (left, len(found.ports) - left), {"max_width": _MAX_WIDTH}
    line = dc.sax_straight(
        lambda _: device.left, modes=left, polarization=device.polarization, **limit
    )
    return verdicts | {
        "s_parameters": judged(found.s[0], said),
        "Touchstone": judged(*read_touchstone(found)),
        "sax_junction": _of_a_model(dc.sax_junction(device.solve, modes=counts, **limit)),
        "sax_straight": _of_a_model(line, periods=1),
    }


def passivity(seed: int) -> dict[str, Verdict]:
    """The verdicts on one random junction."""
    return check_device(hardest_device(seed))
