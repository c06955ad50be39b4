"""Design the shipped coupler again with more sites, free gaps and a free focus.

    python experiments/coupler_study.py RESULTS

It prints the figures of docs/guides/coupler.md, with lengths in µm. A design is
run only if RESULTS does not hold it.
"""

import json
import sys
from pathlib import Path

from gallery import SPECS, run

FREEDOMS = {
    "gaps": 'vary.end_gap = ["420 nm", "900 nm"]\n',
    "focus": 'vary.beam_focus = ["-10 um", "30 um"]\n',
}
DESIGNS = [(24,), (24, "gaps"), (24, "focus"), (24, "gaps", "focus"), (48,), (48, "gaps", "focus")]


def main(results: str) -> None:
    shipped = (SPECS / "silicon-coupler.toml").read_text("utf-8")
    for sites, *free in DESIGNS:
        folder = Path(results) / "-".join([str(sites), *free])
        folder.mkdir(parents=True, exist_ok=True)
        text = shipped.replace("sites = 24", f"sites = {sites}") + "".join(map(FREEDOMS.get, free))
        (spec := folder.with_suffix(".toml")).write_text(text, "utf-8")
        run(folder, "summary.json", "design", spec, "--quiet")
        summary = json.loads((folder / "summary.json").read_text("utf-8"))
        cells = [
            sites,
            ", ".join(["radii", *free]),
            f"{summary['final_objective']:.3f}",
            f"{summary['truncation']['figures']['final_objective']['other']:.3f}",
            f"{summary['parameters'].get('beam_focus_nm', 0) / 1000:.1f}",
            *(
                [shift and round(shift / 1000, 1) for shift in summary["alignment"][axis]["shifts"]]
                for axis in "xz"
            ),
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
