"""Run seeded random chains through the solvers: `cd experiments && python -m validation`."""

import argparse
import collections
import sys
import warnings
from functools import partial

import jax

import diffchain as dc
from validation.chains import isotropic_chain, tensor_chain
from validation.compare import Verdict, referenced
from validation.faint_loss import faint_loss_chain
from validation.long_steps import long_step
from validation.mixing import mixing_chain
from validation.model import EXTENDED
from validation.multipole_chains import multipole_chain
from validation.passivity import passivity
from validation.poles import Uncertified
from validation.small_cells import small_cell
from validation.substrates import substrate_chain

# How to check a seed of each family, how many a full run draws, and the share that must be solved.
FAMILIES = {
    "isotropic": (partial(referenced, isotropic_chain), 200, 0.98),
    "tensor": (partial(referenced, tensor_chain), 100, 0.99),
    "multipole": (partial(referenced, multipole_chain), 1000, 0.99),
    "small-cells": (small_cell, 300, 0.99),
    "mixing": (mixing_chain, 300, 0.99),
    "faint-loss": (faint_loss_chain, 300, 0.99),
    "long-steps": (long_step, 100, 0.98),
    "passivity": (passivity, 60, 0.95),
    "substrates": (substrate_chain, 200, 0.97),
}


def _row(family: str, name: str, verdicts: list[Verdict]) -> str:
    good = [verdict for verdict in verdicts if verdict.good]
    refused = collections.Counter(verdict.status for verdict in verdicts if not verdict.good)
    cells = [
        family,
        name,
        f"{len(good)} ({100 * len(good) / len(verdicts):.2f}%)",
        sum(verdict.wrong for verdict in good),
        f"{max(verdict.error for verdict in good):.1e}" if good else "",
        sum(verdict.error > verdict.estimate for verdict in good),
        ", ".join(f"{count} {status}" for status, count in refused.items()) or "none",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def _run(family: str, seeds: range) -> tuple[dict[str, list[Verdict]], int]:
    """Each solver's verdicts, and the number of chains that the checks themselves failed on."""
    results, unchecked = collections.defaultdict(list), 0
    for seed in seeds:
        label = f"{family} {seed}"
        try:
            verdicts = FAMILIES[family][0](seed)
        except Uncertified as reason:
            unchecked += 1
            print(f"{label}: unchecked. {reason}", flush=True)
            continue
        for name, verdict in verdicts.items():
            results[name].append(verdict)
            if verdict.wrong or not verdict.good or verdict.error > verdict.estimate:
                print(f"{label}, {name}: {'WRONG ' * verdict.wrong}{verdict}", flush=True)
    return results, unchecked


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("--family", choices=FAMILIES, help="Only this family.")
    parser.add_argument("--chains", type=int, help="The number in each family.")
    parser.add_argument("--first-seed", type=int, default=10_000)
    arguments = parser.parse_args()
    if not EXTENDED:
        parser.error("The checks need NumPy's long double to be wider than float64.")
    if arguments.chains is not None and arguments.chains < 1:
        parser.error("--chains must be at least 1.")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", dc.PassivityWarning)  # The family "passivity" reads them.

    failed, first = False, arguments.first_seed
    for family in [arguments.family] if arguments.family else FAMILIES:
        _, count, share = FAMILIES[family]
        results, unchecked = _run(family, range(first, first + (arguments.chains or count)))
        print(
            "\n| Chains | Call | Marked good | Wrong | Largest error | Above estimate | Refused |"
        )
        print("|---|---|---|---|---|---|---|")
        for name, verdicts in results.items():
            print(_row(family, name, verdicts))
            failed |= any(verdict.wrong for verdict in verdicts)
            failed |= sum(verdict.good for verdict in verdicts) < share * len(verdicts)
        print(f"\n{unchecked} chains could not be checked.\n", flush=True)
        failed |= unchecked > 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
