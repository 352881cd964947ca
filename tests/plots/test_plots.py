"""Each plot draws its result's numbers, on the axes that it is given."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_stein as ps


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


@pytest.fixture(params=[1, 3, 50])
def given(request, rng):
    x = rng.normal(size=(2, 400, request.param))
    return {"trace": {"x": x}, "statistic": "x", "score": -x}


def assert_labelled(drawn, ax):
    assert drawn is ax and ax.get_xlabel() and (ax.get_ylabel() or ax.get_yticklabels())
    ax.figure.canvas.draw()


def test_gain(given, ax):
    result = ps.control_variates(**given)
    assert_labelled(ps.plot_gain(result, ax=ax), ax)
    plain = (result["naive"] - result["estimate"]) / result["naive_mcse"]
    np.testing.assert_allclose(ax.lines[0].get_xdata().astype(float), plain)
    assert len(ax.get_yticks()) <= 40


def test_density_and_error(given, ax):
    at = np.linspace(-2, 2, 5)
    for result, plot, field in [
        (ps.pearson_density(**given, at=at), ps.plot_distribution, "estimate"),
        (ps.stein_error(**given, at=at), ps.plot_stein_error, "error"),
    ]:
        ax.clear()
        assert_labelled(plot(result, ax=ax), ax)
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), result[field][0])


def test_levels_and_transitions(normal, ax, rng):
    result = ps.transition_matrix({"x": rng.normal(size=(2, 500))}, "x", model=normal)
    assert_labelled(ps.plot_distribution(result, log=True, ax=ax), ax)
    assert ax.get_yscale() == "log" and [bar.get_height() for bar in ax.patches] == list(
        result["naive"]
    )
    ax.clear()
    assert_labelled(ps.plot_transitions(result, ax=ax), ax)
    np.testing.assert_array_equal(ax.collections[0].get_array(), result["transition"])


def test_pair_and_convergence(schools, ax):
    model, trace = schools
    assert_labelled(ps.plot_pair(trace, "theta", model=model, coords={"school": ["A"]}, ax=ax), ax)
    assert "theta[A]: λ" in ax.get_legend().get_texts()[0].get_text()
    ax.clear()
    assert_labelled(ps.plot_convergence(trace, "mu", model=model, ax=ax), ax)
    assert ax.lines[1].get_ydata()[-1] == ps.control_variates(trace, "mu", model=model)["estimate"]


@pytest.mark.parametrize("plot", ["gain", "distribution", "transitions", "stein_error"])
def test_the_wrong_result_is_refused(plot):
    with pytest.raises(TypeError, match="needs the result of"):
        getattr(ps, f"plot_{plot}")({"x": 1})
