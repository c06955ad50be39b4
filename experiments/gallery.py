"""Draw the pictures in docs/images: one for each shipped spec, and some of the paper's figures.

    python experiments/gallery.py RESULTS [NAME ...]

A spec is run only if RESULTS/NAME holds no finished run. The NAME "paper" stands for the paper's.
"""

import subprocess
import sys
from pathlib import Path
from typing import BinaryIO

from PIL import Image

SPECS = Path(__file__).parent / "specs"
IMAGES = Path(__file__).parents[1] / "docs" / "images"
# Each spec's command and its most telling figure, with the slowest last.
GALLERY = {
    "ceramic-spectrum": ("response", "spectrum"),
    "gold-lattice-resonance": ("response", "spectrum"),
    "silicon-spectrum": ("response", "spectrum"),
    "huygens-source": ("response", "dipoles"),
    "imbalance": ("design", "dispersion"),
    "reflection-map": ("design", "reflection-map"),
    "matched-end": ("design", "dipoles"),
    "matched-end-gaps": ("design", "field"),
    "source-weights": ("design", "field"),
    "one-way-launch": ("design", "field"),
    "end-beam": ("design", "field"),
    "silicon-radius": ("design", "dispersion"),
    "ceramic-bound-state": ("resonances", "resonance-bands"),
    "silicon-pillars": ("design", "field"),
    "silicon-taper": ("design", "field"),
    "silicon-coupler": ("design", "field"),
    "silicon-emitter": ("response", "emission"),
    "silicon-quality": ("design", "field"),
    "silicon-filter": ("design", "s-parameters"),
    "silicon-broadband": ("design", "band"),
    "silicon-robust": ("design", "band"),
    "silicon-on-glass": ("design", "field"),
    "fibre-to-glass": ("design", "field"),
}
PAPER = ("dispersion", "huygens-response", "terminations", "z-plane")
WIDEST = 1400


def save_small(source: Path | BinaryIO, path: Path, most_bytes: int = 60_000) -> None:
    """With as many colours as fit into a small file."""
    image = Image.open(source).convert("RGB")
    image.thumbnail((WIDEST, WIDEST), Image.Resampling.LANCZOS)
    path.parent.mkdir(exist_ok=True)
    for colours in (256, 128, 96, 64, 48):
        image.quantize(colours, kmeans=1).save(path, optimize=True)
        if path.stat().st_size <= most_bytes:
            break


def run(folder: Path, last: str, *arguments: str | Path) -> None:
    if not (folder / last).exists():
        command = [sys.executable, "-m", "diffchain", *arguments, "--out", folder, "--overwrite"]
        subprocess.run(command, check=True)


def main(results: str, *names: str) -> None:
    for name in names or ("paper", *GALLERY):
        folder = Path(results) / name
        if name == "paper":
            run(folder, "z-plane.png", "figures")
            for figure in PAPER:
                save_small(folder / f"{figure}.png", IMAGES / f"{figure}.png")
        else:
            command, figure = GALLERY[name]
            run(folder, "summary.json", command, SPECS / f"{name}.toml")
            save_small(folder / f"{figure}.png", IMAGES / "gallery" / f"{name}.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
