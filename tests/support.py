"""Known answers and checks that several test modules share."""

import json
import sys
from pathlib import Path

import jax
import mpmath
import numpy as np
import pytest

import diffchain as dc

if sys.version_info < (3, 14):
    import treams.io
else:

    class _Absent:
        def __getattr__(self, name):
            if name.startswith("_"):
                raise AttributeError(name)
            pytest.skip("treams needs Python 3.13 or older", allow_module_level=True)

    treams = _Absent()

REFERENCE = json.loads((Path(__file__).parent / "reference-values.json").read_text())


def as_complex(entry):
    """Nested lists of the reference file's complex strings, as an array."""
    return np.vectorize(complex)(np.array(entry, dtype=object))


def exhaustive(test):
    return pytest.mark.slow(pytest.mark.exhaustive(test))


def central_difference(function, point, step):
    """The fourth-order derivative of `function` at a real scalar."""
    far, near = (np.asarray(function(point + s)) - function(point - s) for s in (2 * step, step))
    return np.asarray((8 * near - far) / (12 * step))[()]


def assert_lowers_for_cuda(function, *arguments):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert "lapack" not in text


def chain_of(entry):
    """The chain of an entry in the reference file."""
    return dc.Chain(dc.Particle(entry["inv_alpha_e"], entry["inv_alpha_m"]), entry["kd"])


def exact_sums(kd, beta_d):
    """A_T, A_L, B and their largest term, from mpmath at its working precision."""
    kd, beta_d = mpmath.mpmathify(kd), mpmath.mpmathify(beta_d)
    behind, ahead = (
        [mpmath.polylog(s, mpmath.expj(kd + sign * beta_d)) / kd**s for s in (1, 2, 3)]
        for sign in (-1, 1)
    )
    even = [a + b for a, b in zip(behind, ahead, strict=True)]
    coupling = behind[0] - ahead[0] + 1j * (behind[1] - ahead[1])
    largest = max(abs(term) for term in behind + ahead)
    return even[0] + 1j * even[1] - even[2], 2 * (even[2] - 1j * even[1]), coupling, largest


def direct_dipoles(alpha, kd, drive, positions=None, components=(0, 4)):
    """A finite chain's dipoles by a NumPy solve, for polarizability matrices [N, n, n]."""
    count, width = np.shape(drive)
    positions = np.arange(count) if positions is None else np.asarray(positions)
    u = kd * np.subtract.outer(positions, positions)
    r = np.abs(u) + np.eye(count)
    wave = np.exp(1j * r) * (1 - np.eye(count))
    g, h = wave * (1 / r + 1j / r**2 - 1 / r**3), np.sign(u) * wave * (1 / r + 1j / r**2)
    entries = {(0, 4): h, (4, 0): h, (1, 3): -h, (3, 1): -h}
    entries |= {(i, i): 2 * wave * (1 / r**3 - 1j / r**2) if i % 3 == 2 else g for i in range(6)}
    blocks = np.array([[entries.get((i, j), 0 * g) for j in components] for i in components])
    matrix = np.einsum("nik,kjnm->nimj", alpha, blocks).reshape(count * width, -1)
    rhs = np.einsum("nij,nj->ni", alpha, drive).ravel()
    return np.linalg.solve(np.eye(len(rhs)) - matrix, rhs).reshape(count, width)


def pair_matrices(inv_alpha_e, inv_alpha_m, count):
    """The polarizability matrices [count, 2, 2] of isotropic particles."""
    pair = np.stack(np.broadcast_arrays(inv_alpha_e, inv_alpha_m, np.zeros(count))[:2], axis=-1)
    return np.eye(2) / (pair - 2j / 3)[:, None]


def figure_faults(figure):
    """What a drawn figure gets wrong: a legend on data, on a title or cut off, or mixed fonts."""
    from matplotlib.text import Text

    titles = [text for ax in figure.axes for text in ax.get_children() if isinstance(text, Text)]
    others = [each for each in (*figure.axes, *titles) if each in figure.axes or each.get_text()]
    faults = []
    for legend in filter(None, [*figure.legends, *(ax.get_legend() for ax in figure.axes)]):
        box = legend.get_window_extent().padded(-1)
        faults += [f"legend on {each}" for each in others if box.overlaps(each.get_window_extent())]
        faults += ["legend cut off"] * bool(figure.bbox.count_contains(box.corners()) < 4)
    sizes = {text.get_fontsize() for text in figure.findobj(Text) if text.get_text()}
    return faults + [f"font sizes {sizes}"] * (len(sizes) > 1)
