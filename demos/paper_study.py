"""Redo the experiments of Soltani, Andersen and Hansen, and draw their figures.

Finished steps are kept in DIR/cache, so a second run carries on where the first stopped.
"""

import argparse
import json
import time
from dataclasses import replace
from pathlib import Path

from study.experiments import EXPERIMENTS, Study
from study.plan import FULL, QUICK
from study.samples import SHIPPED, large_sample, small_sample


def run(study: Study) -> dict:
    results = {}
    for experiment in EXPERIMENTS:
        start = time.perf_counter()
        results[experiment.__name__] = experiment(study)
        (study.folder / "results.json").write_text(json.dumps(results, indent=1))
        print(f"{experiment.__name__}: {time.perf_counter() - start:.0f} s", flush=True)
    for name in ("comparison", "robustness", "large"):
        for scan, methods in results[name].items():
            print(f"\n{scan}", *(f"  {method:22} RE {best['error']:.4f}" for method, best in methods.items()), sep="\n")
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", metavar="DIR", type=Path, required=True, help="for figures and results.json")
    parser.add_argument("--quick", action="store_true", help="coarse grids and brief learning")
    parser.add_argument("--image", default="gravel", help=f"an image file, or one of {', '.join(SHIPPED)}")
    parser.add_argument(
        "--large",
        nargs="+",
        default=["brick"],
        help="images for the 520 x 520 case, or .npz files that hold 'train...' and 'large' arrays",
    )
    parser.add_argument(
        "--paper-algorithms", action="store_true", help="learn by ADMM and solve by projected gradient: takes hours"
    )
    options = parser.parse_args()
    plan = replace(QUICK if options.quick else FULL, paper_algorithms=options.paper_algorithms)
    try:
        sample = small_sample(options.image, plan.size)
        large_samples = [large_sample(source, plan.large_size) for source in options.large]
        options.output.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    run(Study(plan, sample, large_samples, options.output))


if __name__ == "__main__":
    main()
