import numpy as np
import pytest

import diffchain as dc
from diffchain import plot


def test_convergence_draws_the_winner_over_the_other_starts():
    variables = {"x": dc.Variable(1.0, -2, 2)}
    design = dc.optimize(lambda p: p["x"] ** 4, variables, starts=2, max_steps=5, progress=False)
    ax = plot.plot_convergence(design, ax=plot.new_figure()[1])
    assert len(ax.lines) == 3 and ax.get_yscale() == "log"
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), design.history)


def test_the_map_has_inv_alpha_across_and_leaves_refused_points_blank():
    power = np.array([[0.1, 0.2, 0.3], [np.nan, 0.5, 0.6]])
    ax = plot.new_figure()[1]
    plot.plot_reflection_map([1, 2], [3, 4, 5], power, path=(1, [5, 3]), ax=ax)
    np.testing.assert_array_equal(ax.collections[0].get_array().filled(np.nan), power.T)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, 5], [1, 3]])
    with pytest.raises(ValueError, match="must have shape"):
        plot.plot_reflection_map([1, 2], [3, 4, 5], power.T, ax=ax)
