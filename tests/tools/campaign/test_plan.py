import shlex

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from starloop.bus.errors import InputError
from starloop.fsw.scenario import load_scenario
from starloop.fsw.scenario.loading import parse_value
from starloop.tools.campaign.ensemble import summarise
from starloop.tools.campaign.plan import Plan, as_text
from starloop.tools.campaign.trial import METRICS, Outcome

SIGMA = "sensors.st1.sigma_arcsec"
THETA = "sensors.st1.true_misalignment_arcsec"


@pytest.mark.parametrize(
    ("key", "text", "values"),
    [
        ("estimator.kind", "mekf6,imm", ["mekf6", "imm"]),
        ("estimator.kind", '["mekf6", "imm"]', ["mekf6", "imm"]),
        ("estimator.kind", "[mekf6, imm]", ["mekf6", "imm"]),
        (SIGMA, " 1, 2.5 ", [1, 2.5]),
        (SIGMA, "[1,2.5]", [1, 2.5]),
        (THETA, "[1,2,3],[4,5,6]", [[1, 2, 3], [4, 5, 6]]),
        (THETA, "[[1,2,3]]", [[1, 2, 3]]),
        ("estimator.align", "true,false", [True, False]),
    ],
)
def test_the_forms_of_a_sweep(key, text, values):
    assert Plan("demo", 1, sweeps=[f"{key}={text}"]).cases == [{key: value} for value in values]


def test_sweeps_combine_and_every_case_has_the_same_draws():
    sweeps = ["estimator.kind=mekf6,imm", "world.profile[1].angle_deg=5,10,15"]
    plan = Plan("demo", 4, ["seed=7"], sweeps, [f"{SIGMA}=uniform(1,9)"])
    made = [plan.run(*key).scenario() for key in plan]
    assert len({(s.estimator.kind, s.world.profile[1].angle_deg, s.seed) for s in made}) == 24
    draws = {(s.seed, s.sensors["st1"].sigma_arcsec) for s in made}
    assert sorted(seed for seed, _ in draws) == [7, 8, 9, 10]


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("normal([5, 5, 5], 2)", stats.norm(5, 2)),
        ("uniform([-1, -1, -1], 3)", stats.uniform(-1, 4)),
        ("loguniform(0.1, [10, 10, 10])", stats.loguniform(0.1, 10)),
    ],
)
def test_a_dispersion_follows_its_law_on_each_axis_alone(text, law):
    plan = Plan("demo", 1000, dispersions=[f"{THETA}={text}"])
    draws = np.array([plan.run(*key).values[THETA] for key in plan])
    assert stats.kstest(draws.ravel(), law.cdf).pvalue > 1e-3
    assert stats.spearmanr(draws[:, 0], draws[:, 1]).pvalue > 1e-3


def test_the_command_of_a_run_gives_its_scenario():
    sweeps = ['faults=[], [{sensor="st1", kind="spike"}]', "epoch=2026-01-02T03:04:05Z"]
    dispersions = [f"{THETA}=normal([0,0,0],30)", "sensors.st2.max_stars=choice(4,6,8)"]
    plan = Plan("demo", 3, ["seed=5", "duration_s=9"], sweeps, dispersions)
    for key in plan:
        words = shlex.split(plan.command(*key))
        assert words[:4] == ["starloop", "simulate", "demo", "--seed"]
        assert (
            load_scenario("demo", [*words[6::2], f"seed={words[4]}"]) == plan.run(*key).scenario()
        )


@settings(derandomize=True, deadline=None)
@given(
    st.recursive(
        st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
        lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
        max_leaves=5,
    )
)
def test_any_value_is_written_as_set_reads_it(value):
    assert parse_value(as_text(value)) == value


@pytest.mark.parametrize(
    ("sweeps", "dispersions", "message"),
    [
        (["estimator.kind"], [], "expected dotted.key=value,value"),
        ([f"{SIGMA}=1,,2"], [], "expected dotted.key=value,value"),
        (["estimator.knd=imm"], [], "did you mean 'kind'"),
        ([f"{SIGMA}=1,-1"], [], "sigma_arcsec: must be greater than 0"),
        (["seed=1,2"], [], "use --seed and --runs"),
        (["sensors.st1.external=false,true"], [], "no bus"),
        ([f"{SIGMA}=1,2"], [f"{SIGMA}=normal(3,1)"], "more than once"),
        ([], [f"{SIGMA}=3"], "one of normal"),
        ([], [f"{SIGMA}=normol(3,1)"], "did you mean 'normal'"),
        ([], [f"{SIGMA}=normal(3)"], "takes two numbers"),
        ([], [f"{SIGMA}=normal(3,nan)"], "finite"),
        ([], [f"{SIGMA}=normal(3,-1)"], "sigma of 0 or more"),
        ([], [f"{SIGMA}=uniform(3,1)"], "low above its high"),
        ([], [f"{SIGMA}=loguniform(0,1)"], "low above 0"),
        ([], ["sensors.st1.sigma_arcsecs=normal(3,1)"], "did you mean 'sigma_arcsec'"),
    ],
)
def test_bad_input_is_refused_before_any_run(sweeps, dispersions, message):
    with pytest.raises(InputError, match=message):
        Plan("demo", 2, sweeps=sweeps, dispersions=dispersions)


def test_the_statistics_agree_with_their_definitions_in_any_order():
    plan, source = Plan("demo", 100), np.random.default_rng(3)
    marked = source.chisquare(3, (100, 50, 4))
    marked[:30, 0] = marked[:, 1] = np.nan
    check = {"name": "a check", "subject": "attitude", "min": None, "max": 0, "reason": "too much"}
    outcomes = [
        Outcome(
            0,
            seed,
            estimates={
                "attitude": {
                    "metrics": dict.fromkeys(METRICS, float(seed)),
                    "at_marks": marked[seed - 1].tolist(),
                }
            },
            checks=[check | {"value": seed, "passed": ok, "status": "passed" if ok else "failed"}],
        )
        for seed, ok in ((seed, seed % 4 != 1) for seed in plan.seeds)
    ]
    summary = summarise(plan, outcomes)
    assert summary == summarise(plan, reversed(outcomes))
    case, ensemble = summary["cases"][0], summary["cases"][0]["ensemble"]
    assert list(case["metrics"]["nees_mean"].values()) == [100, 1, 5, 50, 95, 99, 100]
    assert (case["checks"][0]["pass_rate"], summary["worst"]["seed"]) == (0.75, 97)
    assert (ensemble["t_s"][:2], ensemble["runs"][:2]) == ([12, 36], [70, 100])
    assert ensemble["nees"][0] == pytest.approx(marked[30:, 0, 2].mean())
    assert ensemble["error_rms_arcsec"][1] == pytest.approx(np.sqrt((marked[:, 2, 0] ** 2).mean()))
    bounds = ensemble["nees_low"][0], ensemble["nees_high"][0]
    assert bounds == pytest.approx(np.array(stats.chi2.interval(0.99, 210)) / 70)
