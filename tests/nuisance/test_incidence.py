"""The risk carried on through time, against each time's own augmentation, on simulated data."""

from dataclasses import replace

import numpy as np
import pytest

from drifttransport.data.outcome import OutcomeKind
from drifttransport.data.survival import Horizon
from drifttransport.nuisance.augmentation import Augmentation, identity
from drifttransport.nuisance.hazards import Hazards
from drifttransport.nuisance.incidence import EarlierRisk
from validation.censoring import simulate


def arm(design, horizon):
    """One arm's augmentation at a horizon, and a function that gives its outcome by any time."""
    data = simulate(design, 3, 3000).query("treat")
    if design == "loss follows a confounder":
        data = data.query("region == 1")
    outcome, time, ending = Horizon(horizon, OutcomeKind.RISK).cut(
        *data[["time", "event"]].T.to_numpy()
    )
    features, rows = data[["x", "entry"]].assign(one=1).to_numpy()[:, ::-1], np.arange(len(time))
    hazards = Hazards.fit(rows, time, ending, np.isnan(outcome), 1.0 + rows % 3, features)
    return Augmentation(hazards, outcome, np.inf), lambda t: Horizon(t, OutcomeKind.RISK).cut(
        time, ending
    )[0]


@pytest.mark.parametrize(
    ("design", "times", "tolerance"),
    [
        ("loss follows prognosis", [0.05, 0.4, 0.41, 1.7, 0.9, 2.9], 1e-11),
        ("staggered entry", [1.1, 2, 2.95], 1e-11),
        ("loss follows a confounder", [3, 6, 7, 7.5], 1e-10),  # the limit on the weights rises
        ("time lost, at visits", [0.7, 1, 1.5, 2.2, 2.5], 1e-11),
        ("competing risks", [1.1, 2, 2.95], 0.01),  # the steps are those of the whole follow-up
    ],
)
def test_it_is_the_augmentation_at_each_time(design, times, tolerance):
    (whole, outcome), past, limits = arm(design, np.ceil(max(times))), None, set()
    weights = np.random.default_rng(0).normal(1, 1, (len(whole.rows), 2))

    def square(y, rows):
        return (y - weights[rows, 0]) ** 2

    found = []
    for time in times:
        found.append(EarlierRisk(whole, outcome(time), time, past))
        past = found[-1].past
        limits.add(past.most)
    assert (len(limits) > 1) == ("confounder" in design)
    for own, time in zip(found, times, strict=True):  # after the later times were worked out
        direct = Augmentation(whole.hazards, outcome(time), time)
        for ask in (
            lambda a: a.outcomes,
            lambda a: a.augmented(square),
            lambda a: a.influence(weights),
            lambda a: a.influence(weights, square),
        ):
            assert np.linalg.norm(ask(own) - ask(direct)) <= tolerance * np.linalg.norm(ask(direct))


@pytest.mark.parametrize("cause", [0, 1])
def test_with_competing_events_the_gradients_are_the_derivatives(cause):
    whole, outcome = arm("competing risks", 3)
    found, model = EarlierRisk(whole, outcome(2.5), 2.5, None), whole.hazards.causes[cause]
    weights = np.random.default_rng(0).normal(1, 1, len(whole.rows))
    late = whole.hazards.event_times[cause] > found.spans.nodes[3]

    def total(**moved):
        causes = [replace(m, **moved) if m is model else m for m in whole.hazards.causes]
        other = Augmentation(replace(whole.hazards, causes=causes), whole.outcome, np.inf)
        return weights @ EarlierRisk(other, outcome(2.5), 2.5, None).outcomes

    by_time, by_index = next(found._gradients(weights[:, None], identity))[cause]
    for name, direction, slope in (
        ("log_steps", late, by_time @ late),
        ("coefficients", np.array([1, 0]), by_index @ model.columns[:, 0]),
    ):
        low, high = (total(**{name: getattr(model, name) + h * direction}) for h in (-1e-5, 1e-5))
        assert slope == pytest.approx((high - low) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("endings", [[1, 0, 1, 0, 2, 1], [2, 0, 2, 0, 1, 2], [0, 0, 2, 0, 2, 1]])
def test_after_an_arm_has_ended_it_is_aalen_and_johansens(endings):
    time, ending, ones = np.arange(1.0, 7), np.array(endings), np.ones(6)
    outcome = np.where(ending == 0, np.nan, ending == 1)
    hazards = Hazards.fit(np.arange(6), time, ending, ending == 0, ones, ones[:, None])
    found = EarlierRisk(Augmentation(hazards, outcome, np.inf), outcome, 7, None).outcomes
    at_risk = np.arange(6, 0, -1)
    free = np.cumprod(np.r_[1, 1 - (ending > 0) / at_risk])[:-1]
    assert found.mean() == pytest.approx(free @ ((ending == 1) / at_risk))
    direct = Augmentation(hazards, outcome, 7).outcomes
    np.testing.assert_allclose(found, direct, atol=1e-12)
