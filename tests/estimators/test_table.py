"""What a summary prints, and its shortest intervals."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, signal, stats

import pymc_stein as ps
from pymc_stein.estimators.digits import to_error
from tests.exact import assert_covers
from tests.random_models import told


@pytest.mark.parametrize(
    ("value", "error", "sd", "text"),
    [
        (0.706713, 0.000017, 0.1, "0.70671"),
        (4.4321, 0.12, 3.0, "4.4"),
        (0.5000002, 0.003, 0.1, "0.500"),
        (-0.0004, 0.02, 1.0, "0.00"),
        (-1e-17, 5e-8, 1.0, "0"),
        (-0.0, np.nan, np.nan, "0"),
        (1.99999999997, 1e-9, 1.0, "2"),
        (12.0, 0.0005, 3.0, "12"),
        (1234.56, 25.0, 900.0, "1235"),
        (3.217e-12, 2e-14, 2e-6, "3.22e-12"),
        (1e9 + 0.1234, 0.01, 1.0, "1.00000000012e+09"),
        (np.inf, np.nan, np.nan, "inf"),
    ],
)
def test_digits_follow_the_error(value, error, sd, text):
    assert to_error(value, error, sd) == text


def test_caps_print_as_words_and_constants_get_no_footnote(rng):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Deterministic("one", pm.math.cos(x) ** 2 + pm.math.sin(x) ** 2)
        pm.Deterministic("count", pm.Bernoulli("z", 0.5, shape=6).sum())
    draws = {"x": rng.normal(size=(2, 200)), "z": rng.integers(2, size=(2, 200, 6))}
    table = ps.summary(draws, ["x", "one", "count"], model=model)
    _, *rows = [line.split() for line in repr(table).splitlines()]
    assert [row[0] for row in rows] == ["x", "one", "count"]
    assert rows[0][1:3] == ["0", "1"] and rows[0][9] == "exact"
    assert rows[2][3:5] == ["1", "5"] and rows[2][10] == "exact"
    assert table.loc["count", "gain_eti"] == pytest.approx(1e6)
    assert "<td>exact</td>" in table._repr_html_()
    for part in (table.T, table[["mean", "mean"]], table.iloc[:0], table.reset_index()):
        assert repr(part) and part._repr_html_()


def shortest(law, mass):
    def width(below):
        return law.ppf(below + mass) - law.ppf(below)

    found = optimize.minimize_scalar(width, bounds=(0, 1 - mass), options={"xatol": 1e-10})
    return law.ppf([found.x, found.x + mass])


@pytest.mark.parametrize("memory", [0.0, 0.6])
@pytest.mark.parametrize("law", [stats.norm(), stats.gamma(3), stats.expon(), stats.poisson(6.3)])
def test_the_ends_of_a_shortest_interval_are_covered(law, memory, rng):
    noise = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(2, 150, 600)))
    x = law.ppf(stats.norm.cdf(noise[..., 100:])).transpose(0, 2, 1)
    is_count = hasattr(law.dist, "pmf")
    # Of Poisson(6.3), 3 to 10 holds 0.894 and 2 to 9 holds 0.881: both are nearly 0.89.
    exact = [3, 10] if is_count else shortest(law, 0.89)
    table, _ = told(ps.summary, {"x": x.astype(int) if is_count else x}, ci_kind="hdi")
    assert "gain_eti" not in table and list(table)[2:4] == ["hdi_lb", "hdi_ub"]
    errors = table[["mcse_lb", "mcse_ub"]].to_numpy()
    distance = np.abs(table[["hdi_lb", "hdi_ub"]].to_numpy() - exact)
    assert (distance <= 1.96 * errors + 1e-4).mean() > 0.92
    assert errors[:, 1].mean() < 2.5 * np.sqrt((distance[:, 1] ** 2).mean())


def test_a_shortest_interval_with_a_model_or_weights(gamma, rng):
    exact = shortest(stats.gamma(3), 0.5)
    wider = rng.gamma(3, 1.3, (4, 1000))
    weighted = ps.reweight({"x": wider}, log_weight=wider / 1.3 - wider)
    for trace in ({"x": rng.gamma(3, size=(4, 1000))}, weighted):
        table = ps.summary(trace, model=gamma, ci_kind="hdi", ci_prob=0.5)
        assert_covers(table, exact[0], "hdi_lb", "mcse_lb")
        assert_covers(table, exact[1], "hdi_ub", "mcse_ub")
    assert list(ps.summary(weighted, ci_kind="hdi", kind="stats"))[2:] == ["hdi_lb", "hdi_ub"]
    with pytest.raises(ValueError, match="ci_kind"):
        ps.summary(weighted, ci_kind="hpd")


def test_an_error_spans_the_jump_between_rival_intervals(rng):
    x = rng.normal(size=(4, 500, 40)) + rng.choice([-5, 5], (4, 500, 40))
    table = ps.summary({"x": x}, ci_kind="hdi", ci_prob=0.3)
    assert (1.96 * table["mcse_lb"] > 9).mean() > 0.85
