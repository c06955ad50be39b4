"""Draw docs/images/demo.png: the field around the demo's chain, before and after its design.

diffchain demo --out DIR
python experiments/demo_picture.py DIR docs/images/demo.png
"""

import io
import sys
from pathlib import Path

import jax
from gallery import save_small

import diffchain as dc
from diffchain import plot
from diffchain.jobs.loading import load_model
from diffchain.jobs.plots import field_figure
from diffchain.spec.goals import ReflectedPower
from diffchain.spec.load import load_spec


@plot.style()
def main(folder, path):
    jax.config.update("jax_enable_x64", True)
    result = dc.load_result(folder)
    model, start = load_model(load_spec(Path(folder) / "spec.toml"))
    radius, end = result.arrays.path_radius_nm.values, result.arrays.path_end_radius_nm.values
    stages = [start | {"radius": radius[step], "end_radius": end[step]} for step in (0, -1)]
    fits = [dc.long_chain_reflection(model.chain(each), model.end(each)) for each in stages]
    # The figures of the higher order, which are those of real spheres.
    before, after = (entry["other"] for entry in result.summary["truncation"]["figures"].values())
    titles = (
        f"Before: radius {radius[0]:.0f} nm. The end reflects {before:.0%}",
        f"After: {radius[-1]:.1f} nm, the last {end[-1, 0]:.1f} nm. It reflects "
        f"{1e9 * after:.0f} parts in a billion",
    )
    figure = field_figure.of_an_end(
        model, dict(zip(titles, stages, strict=True)), fits, ReflectedPower()
    )
    figure.savefig(buffer := io.BytesIO(), dpi=200)
    save_small(buffer, Path(path), 150_000)


if __name__ == "__main__":
    main(*sys.argv[1:])
