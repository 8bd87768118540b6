"""Section 6 of Mao, Cui and Yang: the homogeneity test, then linear and forest paths.

It runs on simulated data unless given ACTG 175 and a WIHS extract. Its forest needs the
lightgbm extra; ``--learners linear forest`` uses scikit-learn's, which is slower.
"""

import argparse
import warnings
from collections.abc import Sequence
from importlib.util import find_spec

import pandas as pd

import drifttransport as dt

GAMMAS = [1, 1.2, 1.5, 2, 3, 5]
PENALTIES = {"linear": 0.2, "lightgbm-forest": 0.5, "forest": 0.5}


def load(options: argparse.Namespace, sample: str) -> tuple[pd.DataFrame, str, str]:
    """One reference sample stacked on the cohort, its formula and its description."""
    if options.actg is None:
        hiv = dt.datasets.load_hiv(sample)
        return hiv.data, hiv.formula, f"{hiv.description} The true effect is {hiv.benchmark:.1f}."
    trial = dt.datasets.load_actg175(options.actg, sample)
    cohort = dt.datasets.load_wihs(options.wihs)
    data = pd.concat([trial.data, cohort.data], ignore_index=True)
    return data, trial.formula, f"{trial.description}\n{cohort.description}"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--actg", help="ACTG 175, as UCI's CSV or speff2trial's text")
    parser.add_argument("--wihs", help="a WIHS extract, as the manual describes")
    parser.add_argument(
        "--learners", nargs="+", choices=PENALTIES, default=["linear", "lightgbm-forest"]
    )
    parser.add_argument("--n-boot", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args(arguments)
    if (options.actg is None) != (options.wihs is None):
        parser.error("give both --actg and --wihs, or neither")
    if "lightgbm-forest" in options.learners and find_spec("lightgbm") is None:
        parser.error("install drifttransport[lightgbm], or pass --learners linear forest")

    data, formula, description = load(options, "women")
    print(description)
    tests = {}
    for sample in ("women", "men", "all"):
        stacked, _, _ = load(options, sample)
        model = dt.DriftTransport.from_formula(formula, stacked, "in_trial", random_state=0)
        tests[sample] = pd.concat([model.test_homogeneity(m).to_frame() for m in ("score", "wald")])
    print("\nDo the conditional effects agree?")
    print(pd.concat(tests).to_string(float_format="%.3g"))

    for learner in options.learners:
        model = dt.DriftTransport.from_formula(
            formula, data, "in_trial", learner=learner, split="none", random_state=0
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dt.OutsideBoundsWarning)  # the summary prints it
            path = model.fit_path(
                GAMMAS, penalty=PENALTIES[learner], n_boot=options.n_boot, n_jobs=options.n_jobs
            )
            print(f"\n{path.summary()}", flush=True)


if __name__ == "__main__":
    main()
