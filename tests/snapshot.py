"""Record what a study says through the public API, write it as text, and compare two such texts."""

import copy
import difflib
import numbers
import re
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import drifttransport as dt

# What is read from each result that has it. Methods are called with their defaults.
MEMBERS = """
    summary describe estimates to_frame conf_int effect_label ate ate_se params bse pvalues cov_type
    benchmark gamma max_drift max_r2 borrowed_controls conflict_pvalue refuted
    estimate lower lower_se upper upper_se least_drift arms anchored trial
    baseline baseline_se drift_params outside_bounds worst_case_risk n_boot_failed
    arm_drift_params cohort_ate cohort_se efficiency_gain efficiency_gain_bound variance_ratios
    benchmarks drift_benchmarks frontier compatible_gamma compatible_gamma_lower
    tipping_drift tipping_drift_ci tipping_gamma tipping_gamma_ci
    statistic df pvalue spread spread_upper theta theta_se n_trimmed
    arm_check balance clipped effective_sizes outside_support overlap scores table_one weights
""".split()  # noqa: SIM905
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?|-?\d+e[-+]\d+)")


@contextmanager
def listening(said):
    """Add the package's warnings to ``said`` in order, and then any refusal."""
    refusal = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dt.DriftTransportWarning)
        try:
            yield
        except (ValueError, dt.SolverError, dt.BootstrapError) as error:
            refusal = error
    for warning in caught:
        if issubclass(warning.category, dt.DriftTransportWarning):
            said.append((f"warns {warning.category.__name__}", str(warning.message)))
    if refusal is not None:
        said.append((f"raises {type(refusal).__name__}", str(refusal)))


def read(result):
    """A result's public members, as pairs of a name and a value."""
    if isinstance(result, pd.Series):
        return [("value", result)]
    if isinstance(result, dt.Comparison):
        return [("text", str(result)), ("estimates", result.estimates())]
    said = [("repr", repr(result))]
    for name in MEMBERS:
        if name not in dir(result):
            continue
        with listening(said):
            value = getattr(result, name)
            if callable(value):
                value = value()
            said.append((name, str(value) if name == "summary" else value))
    return said


def record(build, calls):
    """What building the model says, and then each call. Every call gets a copy of it.

    A model warns of each thing once, so a shared one would make a call depend on those before it.
    """
    built = []
    model = None
    with listening(built):
        model = build()
        built.append(("repr", repr(model)))
    sections = {"from_formula": built}
    if model is None:
        return sections
    for call in calls:
        names = {"model": copy.deepcopy(model), "dt": dt, "inf": np.inf}
        said = sections[call] = []
        result = None
        with listening(said):
            result = eval(call, names)
        if result is not None:
            said.extend(read(result))
    return sections


def cell(value):
    if isinstance(value, pd.Series):
        if len(value) > 30:
            return f"{len(value)} values, mean {cell(value.mean())}, SD {cell(value.std())}"
        return ", ".join(f"{cell(label)} = {cell(part)}" for label, part in value.items())
    if isinstance(value, tuple):
        return "(" + ", ".join(cell(part) for part in value) + ")"
    if isinstance(value, numbers.Integral) or not isinstance(value, numbers.Real):
        return str(value)
    if abs(value) < 1e-9:
        return "0.0"
    return f"{value:#.4g}".replace(".e", "e").removesuffix(".")


def table(frame):
    """A frame's rows, whatever the version of pandas. A long one shows its ends and its means."""
    rows = [["", *frame.columns], *frame.itertuples(name=None)]
    if len(frame) > 16:
        means = frame.select_dtypes("number").mean().reindex(frame.columns, fill_value=np.nan)
        rows = [*rows[:3], rows[-1], [f"mean of {len(frame)} rows", *means]]
    return [" | ".join(cell(value) for value in row).strip() for row in rows]


def render(sections):
    lines = []
    for heading, said in sections.items():
        lines.append(f">>> {heading}")
        for name, value in said:
            body = table(value) if isinstance(value, pd.DataFrame) else cell(value).splitlines()
            if len(body) == 1:
                lines.append(f"{name}: {body[0]}")
            else:
                lines.append(f"{name}:")
                lines.extend(f"    {line}" for line in body)
        lines.append("")
    return "\n".join(line.rstrip() for line in lines)


def last_digit(number):
    """The value of a printed number's last digit."""
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def agree(old, new):
    """Whether two lines have the same words and counts, and decimals within one last digit."""
    old_parts = NUMBER.split(old)
    new_parts = NUMBER.split(new)
    if old_parts[::2] != new_parts[::2]:
        return False
    return all(
        abs(float(one) - float(other)) < 1.5 * min(last_digit(one), last_digit(other))
        for one, other in zip(old_parts[1::2], new_parts[1::2], strict=True)
    )


def differences(recorded, current):
    """A unified diff, which is empty if the texts differ by rounding alone."""
    old = recorded.splitlines()
    new = current.splitlines()
    if len(old) == len(new):
        new = [was if agree(was, now) else now for was, now in zip(old, new, strict=True)]
    return "\n".join(difflib.unified_diff(old, new, "recorded", "now", lineterm=""))
