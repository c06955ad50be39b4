import jax
import numpy as np
from finite.equations import distance, random_complex

from diffchain.finite import fourier
from diffchain.finite.system import transposed


def test_a_convolution_in_strips_and_its_transpose_match_numpy(monkeypatch):
    monkeypatch.setattr(fourier, "LONG", 1000)
    length, sites = fourier.fast_length(2100), 1111
    assert length == 2400
    random = np.random.default_rng(0)
    spectrum, vectors = random_complex(random, 2, 2, length), random_complex(random, 3, 2, sites)

    def both(spectrum, vectors):
        convolve = fourier.fixed_convolution(spectrum)
        return convolve(vectors), transposed(convolve)(vectors)

    lowered = jax.jit(both).lower(spectrum, vectors)
    assert "while" in lowered.as_text() or jax.default_backend() != "cpu"
    forward, backward = lowered.compile()(spectrum, vectors)
    expected = np.fft.ifft(np.einsum("abs,kbs->kas", spectrum, np.fft.fft(vectors, length)))
    assert distance(forward, expected[..., :sites]) < 1e-14
    expected = np.fft.fft(np.einsum("bas,kbs->kas", spectrum, np.fft.ifft(vectors, length)))
    assert distance(backward, expected[..., :sites]) < 1e-14
