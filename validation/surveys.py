"""Stratified errors, and how often the checks of support and allocation warn. All simulated.

Run as ``python -m validation.surveys``.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import drifttransport as dt

STRATUM_MEANS = np.linspace(-1, 1.5, 15)
CLUSTERS = np.array([2, 2, 3] * 5)
EFFECT = 2 + STRATUM_MEANS.mean()
DOMAINS = [(shape, correlation) for shape in (10, 1, 0.3) for correlation in (0.01, 0.1)]


def stratified(rng: np.random.Generator, noise: float = 1.0) -> pd.DataFrame:
    """A trial of 400, and a survey of 15 equal strata with 2 or 3 clusters of 20 rows each."""
    stratum = np.arange(15).repeat(20 * CLUSTERS)
    psu = np.concatenate([np.arange(count).repeat(20) for count in CLUSTERS])
    x = STRATUM_MEANS[stratum] + rng.normal(0, 0.4, 35).repeat(20) + rng.normal(0, 0.7, 700)
    w = 30_000 * rng.lognormal(0, 0.4, 700) / CLUSTERS[stratum]
    cohort = pd.DataFrame({"x": x, "w": w, "stratum": stratum, "psu": psu, "in_trial": 0})
    trial = pd.DataFrame({"x": rng.normal(0, 1.2, 400), "in_trial": 1})
    data = pd.concat([trial, cohort], ignore_index=True)
    data["treat"] = rng.binomial(1, 0.5, 1100)
    return data.assign(y=data["x"] + data["treat"] * (2 + data["x"]) + rng.normal(0, noise, 1100))


def exact_effects() -> pd.DataFrame:
    """With no noise, the estimate is the survey's mean of 2 + x. ``kept`` loses whole clusters."""
    data = stratified(np.random.default_rng(0), noise=0)
    even = data["w"] / data.groupby(["stratum", "psu"])["w"].transform("sum")
    lost = (data["stratum"] % 4 == 0) & (data["psu"] == 1) | (data["x"] < -1.5)
    return data.assign(even=even, kept=~lost)


def with_domain(rng: np.random.Generator, shape: float, correlation: float) -> pd.DataFrame:
    """A trial of 4,000, and a survey of 15 strata with two clusters of 100 rows each.

    A cluster's share of the ``domain`` is Beta(``shape``, 4 ``shape``), so a small shape puts most
    of it in a few clusters. ``correlation`` is that of x, and of the noise, within a cluster. The
    domain's effect is 2.
    """

    def correlated() -> Any:
        shared = rng.normal(0, np.sqrt(correlation), 30).repeat(100)
        return shared + rng.normal(0, np.sqrt(1 - correlation), 3000)

    psu = np.arange(30).repeat(100)
    cohort = pd.DataFrame({"x": correlated(), "noise": correlated(), "psu": psu, "in_trial": 0})
    cohort["stratum"] = psu // 2
    cohort["w"] = rng.lognormal(0, 0.5, 3000)
    cohort["domain"] = rng.random(3000) < rng.beta(shape, 4 * shape, 30)[psu]
    trial = pd.DataFrame(rng.normal(size=(4000, 2)), columns=["x", "noise"])
    data = pd.concat([trial.assign(in_trial=1, domain=True), cohort], ignore_index=True)
    data["treat"] = rng.binomial(1, 0.5, len(data))
    return data.assign(y=data["treat"] * (2 + 4 * data["x"]) + data["noise"])


def textbook_margin(survey: pd.DataFrame, values: pd.Series) -> float:
    """The 95% margin of a domain's mean by linearisation, on its clusters minus its strata."""
    weights = survey["w"] * survey["domain"]
    scores = weights * (values - np.average(values, weights=weights)) / weights.sum()
    totals = scores.groupby([survey["stratum"], survey["psu"]]).sum().groupby("stratum")
    variance = (totals.size() * totals.var()).sum()
    inside = survey[survey["domain"]]
    df = inside["psu"].nunique() - inside["stratum"].nunique()
    return float(stats.t.ppf(0.975, df) * np.sqrt(variance))


def domain_coverage(rng: np.random.Generator, shape: float, correlation: float, draws: int) -> Any:
    """Each source's coverage, and the trial's interval's width over the `textbook_margin`'s."""
    rows = []
    for _ in range(draws):
        data = with_domain(rng, shape, correlation)
        design = {"weights": "w", "groups": "psu", "strata": "stratum", "subset": data["domain"]}
        model = dt.DriftTransport.from_formula("y ~ treat | x", data, "in_trial", **design)
        frame = model.bounds(1).estimates().set_index("estimator")
        found = (frame["ci_lower"] < 2) & (frame["ci_upper"] > 2)
        trial = frame.loc["trial only"]
        survey = data[data["in_trial"] == 0]
        margin = textbook_margin(survey, 4 * survey["x"])
        rows.append(
            {
                "trial only": found["trial only"],
                "cohort only": found["cohort only"],
                "textbook": abs(trial["estimate"] - 2) < margin,
                "width over textbook": (trial["ci_upper"] - trial["estimate"]) / margin,
            }
        )
    return pd.DataFrame(rows).mean()


def shifted(rng: np.random.Generator, n: int, draw: str, shift: float, spread: float = 1) -> Any:
    """A trial of ``n`` and a cohort of 1,000, with five covariates, of which the first differs."""
    x = getattr(rng, draw)(size=(n + 1000, 5))
    cohort = np.arange(n + 1000) >= n
    x[cohort, 0] = x[cohort, 0] * spread + shift
    return _with_outcome(rng, pd.DataFrame(x, columns=list("abcde")), cohort, 0.5)


def window(rng: np.random.Generator, n: int, low: float, high: float, strays: int = 0) -> Any:
    """The trial admits only low < a < high, but for a few strays."""
    data = shifted(rng, n, "normal", 0)
    pool = rng.normal(size=50 * n)
    data.loc[strays : n - 1, "a"] = pool[(pool > low) & (pool < high)][: n - strays]
    return data


def sites(rng: np.random.Generator, count: int, size: int, chances: Any) -> pd.DataFrame:
    """Sites take their chance of treatment from ``chances`` in turn; ``a`` is a site's trait."""
    site = np.arange(count * size + 1000) // size
    frame = pd.DataFrame(rng.normal(size=(len(site), 5)), columns=list("abcde"))
    frame["site"] = site
    frame["a"] = rng.normal(size=site[-1] + 1)[site]
    return _with_outcome(rng, frame, site >= count, np.resize(chances, site[-1] + 1)[site])


def _with_outcome(rng: Any, frame: pd.DataFrame, cohort: Any, chance: Any) -> pd.DataFrame:
    treat = rng.binomial(1, chance, len(frame))
    return frame.assign(in_trial=~cohort, treat=treat, y=treat + rng.normal(size=len(frame)))


def warned(data: pd.DataFrame) -> tuple[bool, bool]:
    """Whether the support check raises a warning of its own, and whether the allocation's does."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        groups = "site" if "site" in data else None
        formula = "y ~ treat | a + b + c + d + e"
        dt.DriftTransport.from_formula(formula, data, "in_trial", groups=groups).fit_known_drift()
    texts = [str(warning.message) for warning in caught]
    support = any("trial's range" in t and "hardly speak" not in t for t in texts)
    return support, any("Unequal allocation" in t for t in texts)


DESIGNS: dict[str, Callable[[np.random.Generator], pd.DataFrame]] = {
    "alike, trial of 40": partial(shifted, n=40, draw="normal", shift=0),
    "alike and skewed, trial of 100": partial(shifted, n=100, draw="lognormal", shift=0),
    "0.5 SD apart, trial of 100": partial(shifted, n=100, draw="normal", shift=0.5),
    "1 SD apart, trial of 100": partial(shifted, n=100, draw="normal", shift=1),
    "1 SD apart, trial of 500": partial(shifted, n=500, draw="normal", shift=1),
    "cohort's SD 1.25, trial of 300": partial(shifted, n=300, draw="normal", shift=0, spread=1.25),
    "cohort's SD 1.5, trial of 300": partial(shifted, n=300, draw="normal", shift=0, spread=1.5),
    "window leaves out 50%, trial of 60": partial(window, n=60, low=-0.674, high=0.674),
    "window leaves out 15%, trial of 300": partial(window, n=300, low=-1.44, high=1.44),
    "limit leaves out 15%, trial of 300": partial(window, n=300, low=-9, high=1.036),
    "window, 2 strays in 500": partial(window, n=500, low=-0.674, high=0.674, strays=2),
    "10 sites of 50, all 1:1": partial(sites, count=10, size=50, chances=[0.5]),
    "100 sites of 5, all 1:4": partial(sites, count=100, size=5, chances=[0.2]),
    "300 pairs, all 1:1": partial(sites, count=300, size=2, chances=[0.5]),
    "20 sites randomised whole": partial(sites, count=20, size=25, chances=[0, 1]),
    "20 sites of 25, 1:1 or 4:1": partial(sites, count=20, size=25, chances=[0.5, 0.8]),
    "20 sites of 100, 1:1 or 2:1": partial(sites, count=20, size=100, chances=[0.5, 2 / 3]),
}


def coverage(rng: np.random.Generator, draws: int) -> pd.DataFrame:
    rows = []
    for _ in range(draws):
        data = stratified(rng)
        build = partial(dt.DriftTransport.from_formula, "y ~ treat | x", data, "in_trial")
        model = build(weights="w", groups="psu", strata="stratum", random_state=rng)
        fits = {
            "trial only, without strata": build(
                weights="w", groups=3 * data["stratum"] + data["psu"]
            ).fit_known_drift(),
            "trial only": model.fit_known_drift(),
            "unconfounded, known drifts": model.fit_unconfounded((0, 0)),
            "unconfounded, sandwich": model.fit_unconfounded(cov_type="sandwich"),
            "unconfounded, bootstrap": model.fit_unconfounded(n_boot=50),
        }
        for name, fit in fits.items():
            low, high = fit.conf_int().loc["ATE"]
            rows.append((name, fit.ate, fit.ate_se**2, low < EFFECT < high))
    by = pd.DataFrame(rows, columns=["fit", "ate", "variance", "covers"]).groupby("fit", sort=False)
    ratio = np.sqrt(by["variance"].mean()) / by["ate"].std()
    return pd.DataFrame({"SE / SD": ratio, "coverage": by["covers"].mean()})


def main(draws: int = 200) -> None:
    rng = np.random.default_rng(0)
    rates = {
        name: np.mean([warned(design(rng)) for _ in range(draws)], axis=0)
        for name, design in DESIGNS.items()
    }
    print(pd.DataFrame(rates, ["support", "allocation"]).T.round(3).to_string(), flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.DriftTransportWarning)
        print(coverage(rng, 2 * draws).round(3).to_string())
        domains = {key: domain_coverage(rng, *key, 2 * draws) for key in DOMAINS}
    print(pd.DataFrame(domains).T.rename_axis(["shape", "correlation"]).round(3).to_string())


if __name__ == "__main__":
    main()
