"""Fit many seeded tables with `fit_lp`: each must certify, with no bound above the optimum."""

import argparse
import collections
import warnings
from concurrent.futures import ProcessPoolExecutor

from tests import norms


def trial(seed: int) -> tuple[int, str]:
    warnings.simplefilter("ignore")
    case = norms.case(seed)
    model = case.fit()
    fault = case.fault(model)
    return model.passes, fault and f"seed {seed} ({case.describe()}): {fault}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 400), help="first, and end")
    passes, faults = collections.Counter(), 0
    with ProcessPoolExecutor() as pool:
        for count, fault in pool.map(trial, range(*parser.parse_args().seeds)):
            passes[count] += 1
            if fault:
                faults += 1
                print(fault, flush=True)
    print(f"{passes.total()} fits, {faults} faults; passes: {dict(sorted(passes.items()))}")
    raise SystemExit(bool(faults))
