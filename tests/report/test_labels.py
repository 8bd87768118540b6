"""Labels, and English where there are none. The data are simulated."""

import csv
import io

import matplotlib.text
import pytest
from studies import DATA, TRIAL, blanked, model_of
from support import text, tolerates

import drifttransport as dt
from drifttransport.labels import Labels

LABELS = {"age": "Age, years", "time": "Follow-up, months", "flag": "Smoker", "unused": None}
VALUES = {
    "treat": {0.0: "Placebo", 1.0: "Aspirin"},
    "status": {1: "stroke", 2: "death"},
    "flag": {0: "Never", 1: "Ever"},
}
FORMULA = "Surv(time, status == 2) ~ treat | age + flag + site"


def drawn(figure):
    figure.canvas.draw()
    return " ".join(
        " ".join(one.get_text().split()) for one in figure.findobj(matplotlib.text.Text)
    )


@pytest.mark.parametrize(
    ("code", "plain", "labelled"),
    [
        ("age", "age", "Age, years"),
        ("np.log(age)", "log(age)", "log(Age, years)"),
        ("I(age>=50)[T.True]", "age ≥ 50", "Age, years ≥ 50"),
        ("I(age ** 2)", "age squared", "Age, years squared"),
        ("C(flag)[T.1]", "flag = 1", "Smoker: Ever"),
        ("I(flag == 0)", "flag = 0", "Smoker: Never"),
        ("age:size[T.<=20]", "age × size: <=20", "Age, years × size: <=20"),
        ("bs(age, df=4)[0]", "bs(age, df=4), part 1", "bs(Age, years, df=4), part 1"),
        ("Q('my age')", "my age", "my age"),
        ("I(site != 'age')", "site ≠ 'age'", "site ≠ 'age'"),
    ],
)
def test_a_term_in_english(code, plain, labelled):
    assert Labels().english(code) == plain and Labels().term(code) == code
    assert Labels.of(LABELS, VALUES).english(code) == labelled


@tolerates("SmallSampleWarning")
def test_they_reach_every_summary_and_plot_but_no_frame():
    plain = model_of(DATA, FORMULA, horizon=3)()
    model = model_of(DATA, FORMULA, horizon=3, labels=LABELS, value_labels=VALUES)()
    calls = [
        lambda m: m.combine(benchmark="age"),
        lambda m: m.curves([1, 3]),
        lambda m: m.sensitivity(),
        lambda m: m.subgroups("flag"),
        lambda m: m.subgroups(["flag", "I(age > 45)"]),
        lambda m: m.fit_path([1, 2], n_boot=0),
    ]
    for call in calls:
        found = call(model)
        for said in (text(found), drawn(found.plot())):
            assert "death" in said
            assert not {"status", "flag", "age", "'age'", "treat"} & set(said.split()), said
        assert found.estimates().equals(call(plain).estimates())
    checks = model.diagnostics()
    assert "Aspirin" in drawn(checks.plot()) and "Age, years" in text(checks)
    assert checks.balance.equals(plain.diagnostics().balance)
    fit = model.fit(n_boot=0)
    assert (
        "Age, years" in text(fit)
        and "age" in fit.params
        and "Ever" in drawn(fit.plot_drift("flag"))
    )
    assert "Placebo" in text(model.bounds(2)) and "Placebo" in text(
        model.with_outcome("y").fit_known_drift()
    )
    assert (
        model.combine()
        .describe()
        .startswith(
            "We estimated the effect of Aspirin against Placebo on the risk of death by 3 months in"
        )
    )


@tolerates("SmallSampleWarning")
def test_without_labels_the_defaults_read_as_english():
    data = DATA.rename(columns={"time": "years"})
    model = model_of(data, "Surv(years, status == 2) ~ treat | age + site", horizon=3)()
    assert "on the risk of the event (status = 2) by 3 years in" in model.combine().describe()
    assert "Risk of the event (status = 2) in the cohort" in drawn(model.curves([3]).plot("trial"))
    assert "age > 45: yes" in text(model.subgroups("I(age > 45)"))


def test_labels_stay_text():
    odd = r"=1+1 <b>&amp; $\bad$ 50%_"
    options = {
        "labels": dict.fromkeys(["y", "age"], odd),
        "value_labels": {"treat": {0: odd, 1: "b"}},
    }
    model = model_of(DATA, **options)()
    for result in (
        model.combine(benchmark="age"),
        model.diagnostics(),
        model.subgroups(["I(age > 45)"]),
    ):
        summary = result.summary()
        assert "&lt;b&gt;&amp;amp;" in summary.as_html() and "<b>" not in summary.as_html()
        assert r"50\%\_" in summary.as_latex() and r"$\bad$" not in summary.as_latex()
        cells = [cell.strip() for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
        assert not any(cell.startswith("=") for cell in cells)
        assert r"\$\bad\$" in drawn(result.plot())
    assert "<b>" not in model.report(title=odd).html


@pytest.mark.parametrize("options", [{"labels": ["Age"]}, {"value_labels": {"treat": "Aspirin"}}])
def test_labels_must_be_mappings(options):
    with pytest.raises(ValueError, match="must be a mapping"):
        model_of(DATA, **options)()


def test_describe_counts_who_left_and_states_each_warning_without_naming_anyone():
    data = blanked(DATA, DATA["chance"] < 0.05, "flag").rename(index="patient-{}".format)
    data.loc[data.index[TRIAL & (DATA["chance"] > 0.5) & (DATA["age"] < 60)][0], "y"] = 300
    young = data["age"] < 65
    with pytest.warns(dt.SmallSampleWarning, match="patient-"):
        found = model_of(data, subset=young)().combine()
    said = found.describe()
    assert f"We excluded {(~young).sum()} participants who did not meet" in said
    assert f"We dropped {(young & data['flag'].isna()).sum()} participants with missing" in said
    assert "One participant in the trial carried" in said and "patient-" not in said
    assert "patient-" not in found.model.report(results=found).html and "patient-" in text(found)
    with pytest.warns(dt.SmallSampleWarning):
        rare = model_of(DATA, "rare ~ treat | age")().combine()
    assert "events in its treated arm, too few for a reliable interval" in rare.describe()
