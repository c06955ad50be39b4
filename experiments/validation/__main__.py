"""Run seeded random chains through the solvers: `cd experiments && python -m validation`."""

import argparse
import collections
import sys

import jax

from validation.chains import random_chain
from validation.compare import Verdict, compare
from validation.model import EXTENDED
from validation.poles import Uncertified


def _row(name: str, verdicts: list[Verdict]) -> str:
    good = [verdict for verdict in verdicts if verdict.good]
    refused = collections.Counter(verdict.status for verdict in verdicts if not verdict.good)
    cells = [
        f"`{name}`",
        f"{len(good)} ({100 * len(good) / len(verdicts):.2f}%)",
        sum(verdict.wrong for verdict in good),
        f"{max(verdict.error for verdict in good):.1e}",
        sum(verdict.error > verdict.estimate for verdict in good),
        ", ".join(f"{count} {status}" for status, count in refused.items()) or "none",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("--chains", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=10_000)
    arguments = parser.parse_args()
    if not EXTENDED:
        parser.error("The checks need NumPy's long double to be wider than float64.")
    jax.config.update("jax_enable_x64", True)

    results, unchecked = collections.defaultdict(list), 0
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.chains):
        model, kind = random_chain(seed)
        try:
            verdicts = compare(model)
            if any(v.good and v.error > min(v.estimate, v.allowed) for v in verdicts.values()):
                verdicts = compare(model, order=26)  # The check's own error may be the larger.
        except Uncertified as reason:
            unchecked += 1
            print(f"seed {seed}, {kind}: unchecked. {reason} {model}", flush=True)
            continue
        for name, verdict in verdicts.items():
            results[name].append(verdict)
            if verdict.wrong or not verdict.good or verdict.error > verdict.estimate:
                print(f"seed {seed}, {kind}, {name}: {verdict} {model}", flush=True)

    print("\n| Solver | Marked good | Wrong | Largest error | Above own estimate | Refused |")
    print("|---|---|---|---|---|---|")
    for name, verdicts in results.items():
        print(_row(name, verdicts))
    print(f"\n{unchecked} chains could not be checked.")
    wrong = any(verdict.wrong for verdicts in results.values() for verdict in verdicts)
    shy = any(sum(v.good for v in verdicts) < 0.99 * len(verdicts) for verdicts in results.values())
    return int(wrong or shy or unchecked > 0)


if __name__ == "__main__":
    sys.exit(main())
