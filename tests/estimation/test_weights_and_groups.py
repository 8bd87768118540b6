import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import answers, build, estimates, text, tolerates, whole_weights

import drifttransport as dt


@pytest.fixture
def weighted(data):
    return data.assign(w=whole_weights(data[data.index % 4 > 0]).reindex(data.index, fill_value=0))


@pytest.mark.parametrize("binary", [False, True])
@tolerates("SmallSampleWarning")
def test_integer_weights_equal_repeated_rows(weighted, binary):
    weighted["y"] = (weighted["y"] > 16) * 1 if binary else weighted["y"]
    model, repeated = (
        build(weighted, weights="w"),
        build(weighted.loc[weighted.index.repeat(weighted["w"])]),
    )
    assert_allclose(estimates(model), estimates(repeated), rtol=1e-8)
    assert_allclose(model.diagnostics().balance, repeated.diagnostics().balance, atol=1e-9)
    # The noise taken from r2 is that of the rows, which repeating them would hide.
    tables = [each.sensitivity().benchmarks.drop(columns="r2") for each in (model, repeated)]
    assert_allclose(*tables)
    assert f"Excluded {(weighted['w'] == 0).sum()} rows with a weight of zero" in text(
        model.bounds(1)
    )


def test_weights_give_the_errors_of_repeats_clustered_by_row(weighted):
    repeated = weighted.loc[weighted.index.repeat(weighted["w"])].rename_axis("row").reset_index()
    assert_allclose(answers(build(weighted, weights="w")), answers(build(repeated, groups="row")))


@pytest.mark.parametrize("factor", [1e-6, 1e7])
def test_rescaling_weights_changes_nothing(weighted, factor):
    def everything(model):
        test, bounds = model.test_homogeneity(), model.bounds(2, quantile="regression")
        return np.r_[answers(model), model.fit(n_boot=5).ate_se, test.pvalue, bounds.upper]

    scaled = build(weighted, weights=weighted["w"] * factor)
    assert_allclose(everything(scaled), everything(build(weighted, weights="w")), rtol=1e-5)


@pytest.mark.parametrize("weight", [5000, 1 / 300])
def test_a_constant_weight_in_one_source_is_no_weight(data, weight):
    model = build(data, weights=np.where(data["in_trial"], 1, weight), clip=0.01)
    assert_allclose(answers(model), answers(build(data)))
    assert "WARNING" not in text(model.fit_known_drift())


def test_clusters_of_one_row_change_no_error(data):
    identifiers = 2**60 + np.arange(len(data))
    assert_allclose(
        answers(build(data.assign(key=identifiers), groups="key")), answers(build(data))
    )


@pytest.mark.parametrize("split", ["holdout", 4])
@tolerates("OutsideBoundsWarning")
def test_a_cluster_stays_in_one_fold(data, split):
    data["clinic"] = "c" + (data.index % 30).astype(str)
    model = build(data, groups="clinic", split=split)
    assert (model.nuisance_frame().groupby(data["clinic"])["fold"].nunique() == 1).all()
    assert "30 cluster labels in both sources" in text(model.fit(n_boot=5))


@tolerates("SmallSampleWarning")
def test_few_clusters_warn_and_one_is_refused(data):
    with pytest.warns(dt.SmallSampleWarning, match="only 3 clusters in 'site'"):
        build(data, groups="site").fit_known_drift()
    with pytest.raises(dt.DataError, match="3 clusters, too few for 5 folds"):
        build(data, groups="site", split=5).fit_known_drift()
    with pytest.raises(dt.DataError, match="'in_trial' has one cluster"):
        build(data, groups="in_trial")


def test_clusters_are_counted_by_arm(data):
    def clinics(treated):
        return np.where(data["treat"], data.index % treated, 50 + data.index % 30)

    with pytest.raises(dt.DataError, match="treated rows are all one cluster of 'clinic'"):
        build(data.assign(clinic=clinics(1)), groups="clinic")
    with pytest.warns(dt.SmallSampleWarning, match="treated rows lie in only 4 clusters"):
        build(data.assign(clinic=clinics(4)), groups="clinic").fit_known_drift()
