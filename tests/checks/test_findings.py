"""Findings of one kind make one warning, which keeps each one's numbers."""

import pytest
from support import build

import drifttransport as dt
from drifttransport.findings.base import Within, merged
from drifttransport.findings.precision import FewClusters, FewRows
from drifttransport.source import Source


def few(source, arm, count):
    return FewRows(source=source, arm=arm, count=count, enough=10, column="treat")


def test_few_events_in_every_arm_make_one_warning_with_each_count(data):
    data["y"] = (data.groupby(["in_trial", "treat"]).cumcount() < 3 + data["treat"]).astype(int)
    with pytest.warns(dt.SmallSampleWarning) as caught:
        build(data, "y ~ treat | 1").bounds(1.5)
    (message,) = [str(each.message) for each in caught]
    assert message.count("3 events in its control arm and 4 events in its treated arm") == 2


def test_findings_merge_only_with_their_own_kind_and_place():
    control = few(Source.TRIAL, 0, 3)
    treated = few(Source.TRIAL, 1, 4)
    clusters = FewClusters(source=Source.TRIAL, count=4, enough=10, groups="site")
    north = Within("north", control)
    both, *rest = merged([control, clusters, north, treated, control, Within("south", treated)])
    assert both.findings == (control, treated)
    assert both.category is dt.SmallSampleWarning
    assert rest == [clusters, north, Within("south", treated)]
