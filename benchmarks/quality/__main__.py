"""Are default fits still as good? Fails if a mean over some seeds is beyond its limit.

`limits.json` has a floor for each figure that should be high, and a ceiling for the others.
After a change that is meant to move them, `--pin` writes them again from this run.
"""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import dnmf
from benchmarks.harness import table
from benchmarks.quality.cases import available
from benchmarks.quality.measures import measure

LIMITS = Path(__file__).with_name("limits.json")
FIGURES = ("explained", "passes", "NMI", "top's NMI", "precision", "NPMI", "one word", "rare rows")
SHOULD_BE_LOW = ("passes", "one word")
# Another machine rounds otherwise, which acts as other seeds do. So a limit lies two standard
# deviations of a single seed from the mean, and at least this far: a share of it, and a distance.
LEAST_MARGINS = {
    "explained": (0.002, 0),
    "passes": (0.15, 1),
    "NMI": (0, 0.01),
    "top's NMI": (0, 0.01),
    "precision": (0, 0.01),
    "NPMI": (0, 0.01),
    "one word": (0, 0.04),
    "rare rows": (0, 0.02),
}


def fit(case, seed):
    options = {"seed": seed, "progress": False, **case.options}
    if case.earlier_rows is not None:
        options["init"] = dnmf.fit(case.V[case.earlier_rows], case.r, **options)
    elif case.earlier_r:
        options["init"] = dnmf.fit(case.V, case.earlier_r, **options)
    began = time.process_time()
    way = dnmf.hierarchy if isinstance(case.r, tuple) else dnmf.fit
    result = way(case.store if "seed_terms" in options else case.V, case.r, **options)
    return {"CPU seconds": time.process_time() - began} | measure(case, result)


def limit_for(figure, values):
    share, distance = LEAST_MARGINS[figure]
    mean = np.mean(values)
    margin = max(2 * np.std(values, ddof=1), share * mean, distance)
    return float(f"{mean + margin if figure in SHOULD_BE_LOW else mean - margin:.4g}")


def is_beyond(figure, value, limit):
    is_within = value <= limit if figure in SHOULD_BE_LOW else value >= limit
    return not is_within  # as NaN is


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="folder with labelled/, text/, images/, counts/")
    parser.add_argument("--work", type=Path, default=Path(".work"), help="for built matrices")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the cases' names")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--pin", action="store_true", help="write the limits from this run")
    return parser.parse_args()


def main():
    arguments = parse_arguments()
    arguments.work.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    cases = available(arguments.data)
    names = [name for name in cases if any(part in name for part in arguments.only)]
    if not names:
        sys.exit(f"No case has such a name. There are: {'; '.join(cases)}.")
    limits = json.loads(LIMITS.read_text())
    failures = []

    def row_of(name):
        case = cases[name](arguments.data, arguments.work)
        runs = [fit(case, seed) for seed in range(arguments.seeds)]
        values = {figure: [run[figure] for run in runs] for figure in runs[0]}
        means = {figure: float(np.mean(own)) for figure, own in values.items()}
        judged = [figure for figure in FIGURES if figure in values]
        if arguments.pin:
            limits[name] = {figure: limit_for(figure, values[figure]) for figure in judged}
        for figure in judged:
            limit = limits.get(name, {}).get(figure, np.nan)
            if is_beyond(figure, means[figure], limit):
                failures.append(f"{name}: {figure} is {means[figure]:.4g}; its limit is {limit}.")
        cells = (f"{means[figure]:.4g}" if figure in means else "" for figure in FIGURES)
        return name, *cells, means["CPU seconds"]

    header = ("case", *FIGURES, "CPU seconds")
    table(f"Means of {arguments.seeds} seeds", header, map(row_of, names))
    if arguments.pin:
        lines = (f"  {json.dumps(name)}: {json.dumps(own)}" for name, own in limits.items())
        LIMITS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    if failures:
        sys.exit("\n" + "\n".join(failures))
    print(f"\nAll {len(names)} cases are within their limits.")


if __name__ == "__main__":
    main()
