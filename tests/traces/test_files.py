"""Tables of draws and CmdStan's files, however they were saved."""

import gzip

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import pymc_stein as ps
from pymc_stein.traces.draws import Draws
from tests.exact import assert_covers, autoregression

_rng = np.random.default_rng(5)
DRAWS = {"μ": autoregression(_rng, 0.5, (3, 120)), "x": _rng.normal(size=(3, 120, 2, 3))}


def frame(name=lambda i, j: f"x[{i},{j}]", chain="chain", draw="draw", first=0):
    index = np.indices((3, 120)).reshape(2, -1) + first
    cells = {name(i, j): DRAWS["x"][..., i, j].ravel() for j in range(3) for i in range(2)}
    return pd.DataFrame({chain: index[0], draw: index[1], "μ": DRAWS["μ"].ravel()} | cells)


def assert_read(trace):
    posterior = Draws(trace).posterior
    assert list(posterior) == list(DRAWS)
    for name, values in DRAWS.items():
        np.testing.assert_array_equal(posterior[name], values)


def test_frames_from_arviz_from_r_and_by_hand():
    from_r = frame(lambda i, j: f"x[{i + 1},{j + 1}]", ".chain", ".iteration", 1)
    from_r[".draw"] = np.arange(360) + 1
    dotted = frame(lambda i, j: f"x.{i + 1}.{j + 1}")
    of_arviz = frame(lambda i, j: ("posterior", f"x[{i},{j}]", "ab"[i], j))
    for table in (frame(), from_r, dotted, of_arviz, frame().set_index(["chain", "draw"])):
        assert_read(table.sample(frac=1, random_state=0))
    assert_read(Draws(DRAWS).posterior.to_dataframe())
    assert ps.summary(from_r).index[1] == "x[1, 1]" and ps.summary(dotted).index[1] == "x[0, 0]"
    pd.testing.assert_frame_equal(ps.summary(frame()), ps.summary(DRAWS))
    assert list(Draws(pd.DataFrame({"x.2020": [1.0], "a[1,2]": 2, "a[2,1]": 3})).posterior) == [
        "x.2020",
        "a[1,2]",
        "a[2,1]",
    ]


@pytest.mark.skipif(not az.__version__.startswith("0."), reason="ArviZ 1 has no such method")
def test_arviz_own_table(tmp_path):
    table = az.from_dict(DRAWS, sample_stats={"lp": DRAWS["μ"]}).to_dataframe()
    table.to_csv(tmp_path / "draws.csv")
    assert_read(table)
    assert_read(tmp_path / "draws.csv")


PLAIN = frame().to_csv(index=False)
SAVED = {
    "plain": PLAIN.encode(),
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 with no mark": PLAIN.encode("utf-16-be"),
    "windows": PLAIN.replace("\n", "\r\n").encode(),
    "semicolons": frame().to_csv(index=False, sep=";", decimal=",").encode(),
    "tabs": frame().to_csv(index=False, sep="\t").encode(),
    "index": frame().to_csv().encode(),
    "row names": frame().to_csv(sep=" ", index_label=False).encode(),
    "blank rows": PLAIN.replace("\n", "\n\n,,,\n", 7).encode(),
    "title": f"Run 3, of 2024\n\n{PLAIN}".encode(),
    "no quotes": PLAIN.replace('"', "").encode(),
    "no line end": PLAIN.rstrip().encode(),
    "zipped": gzip.compress(PLAIN.encode()),
}


@pytest.mark.parametrize("name", SAVED)
def test_any_way_of_saving_a_table(name, tmp_path):
    (tmp_path / "draws.csv").write_bytes(SAVED[name])
    assert_read(tmp_path / "draws.csv")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLAIN[:-60], "line 361 .* cut off"),
        (PLAIN[:-9], "cut off within a number"),
        (frame().iloc[:-2].to_csv(), "unequal length: chain 2 has 118"),
        (frame().assign(draw=0).to_csv(), "draw 0 of chain 0 more than once"),
        (frame().to_csv(header=False), "needs names"),
        (PLAIN.replace("\n0,5,", "\n0,5,?"), "line 7 has '\\?"),
        (PLAIN.replace("μ", "draw"), "more than one column named draw"),
        ("a;b\n1.234,5;2,5\n1,5;2,5\n", "line 2 has '1.234,5'"),
        ("", "no draws"),
        ("PK\3\4\0\0", "not a trace"),
    ],
    ids=lambda value: "file" if len(value) > 50 or "\0" in value else None,
)
def test_a_bad_file_is_named_with_its_cause(text, cause, tmp_path):
    (tmp_path / "bad.csv").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=f"bad.csv.*{cause}"):
        ps.summary(tmp_path / "bad.csv")


LAWS = {
    "beta.1": stats.norm(3, 2),
    "beta.2": stats.logistic(),
    "sigma": stats.gamma(4.0),
    "above": stats.gamma(5.0, loc=2),
    "below": stats.weibull_max(2.0, loc=1),
    "between": stats.beta(3, 4, loc=-1, scale=3),
}
LINKS = [(lambda x: x, lambda u: u)] * 2 + [
    (np.log, np.exp),
    (lambda x: np.log(x - 2), lambda u: 2 + np.exp(u)),
    (lambda x: np.log(1 - x), lambda u: 1 - np.exp(u)),
    (lambda x: logit((x + 1) / 3), lambda u: 3 * expit(u) - 1),
]


def potential(u):
    """Minus the log density of each coordinate, Jacobian included."""
    parts = []
    for law, (_, back), own in zip(LAWS.values(), LINKS, u.T):
        parts.append(law.logpdf(back(own)) + np.log(abs(back(own + 1e-4) - back(own - 1e-4))))
    return -np.array(parts).T


def write_stan(folder, chain, draws=500, warmup=0, model="toy", method="sample", diverged=0):
    """Write independent draws as CmdStan does, with six digits, and their diagnostic file."""
    rng, count = np.random.default_rng(chain), warmup + draws
    x = np.column_stack([law.rvs(count, random_state=rng) for law in LAWS.values()])
    u = np.column_stack([forward(own) for (forward, _), own in zip(LINKS, x.T)])
    slope, momentum = (potential(u + 1e-4) - potential(u - 1e-4)) / 2e-4, rng.normal(size=u.shape)
    lp = -potential(u).sum(axis=1)
    record = np.column_stack([lp, np.arange(count)[::-1] < diverged, (momentum**2).sum(1) / 2 - lp])
    x[:warmup] += 100
    head = (
        f"# stan_version_major = 2\n# stan_version_minor = 36\n# model = {model}_model\n"
        f"# method = {method} (Default)\n#   num_samples = {draws}\n#   num_warmup = {warmup}\n"
        f"#   save_warmup = {str(warmup > 0).lower()}\n#   thin = 1 (Default)\n# id = {chain}\n"
        f"#   diagnostic_file = /elsewhere/diagnostic_{chain}.csv\n"
    )
    names = {"output": list(LAWS), "diagnostic": [p + k for p in ("", "p_", "g_") for k in LAWS]}
    for kind, values in {"output": x, "diagnostic": np.hstack([u, momentum, slope])}.items():
        rows = [",".join(f"{v:.6g}" for v in row) + "\n" for row in np.hstack([record, values])]
        rows.insert(warmup, "# Adaptation terminated\n# Step size = 0.8\n" * (kind == "output"))
        header = ",".join(["lp__", "divergent__", "energy__", *names[kind]])
        text = f"{head}{header}\n{''.join(rows)}# \n#  Elapsed Time: 0.1 seconds\n"
        (folder / f"{kind}_{chain}.csv").write_text(text)
    return folder / f"output_{chain}.csv"


def test_stan_files_gain_with_no_model(tmp_path):
    paths = [write_stan(tmp_path, chain, warmup=30) for chain in range(4)]
    (tmp_path / "profile.csv").write_text("name,thread_id\nprior,1\n")
    table = ps.summary(tmp_path)
    assert list(table.index[:3]) == ["beta[0]", "beta[1]", "sigma"]
    assert_covers(table, [law.mean() for law in LAWS.values()], "mean", "mcse_mean")
    assert_covers(table, [law.ppf(0.945) for law in LAWS.values()], "eti_ub", "mcse_ub")
    assert table["gain_mean"].min() > 20 and table["gain_eti"].min() > 5
    pd.testing.assert_frame_equal(ps.summary(paths), table)
    assert Draws(paths[0]).shape == (1, 500)
    for path in tmp_path.glob("diagnostic*"):
        path.unlink()
    plain = ps.summary(tmp_path)
    assert (plain["gain_mean"] == 1).all() and "to gain, pass model=" in repr(plain)


def test_what_stan_says_of_its_run(tmp_path):
    with pytest.warns(ps.SteinWarning, match="9 divergences"):
        ps.summary(write_stan(tmp_path, 0, diverged=9))
    with pytest.warns(ps.SteinWarning, match="approximation"):
        ps.summary(path := write_stan(tmp_path, 1, method="variational"))
    assert Draws(path).shape == (1, 499)
    with pytest.raises(ValueError, match=r"output_2\.csv holds an optimiser"):
        ps.summary(write_stan(tmp_path, 2, draws=1, method="optimize"))


def test_stan_files_that_do_not_belong_together(tmp_path):
    first = write_stan(tmp_path, 0, 120)
    for other, cause in [
        (write_stan(tmp_path, 1, 110), r"output_1\.csv has 110 draws"),
        (write_stan(tmp_path, 2, 120, model="other"), r"output_2\.csv are from different models"),
        (tmp_path / "diagnostic_2.csv", "matches none of the diagnostic files"),
        (first, "the same draws"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ps.summary([first, other])
    with pytest.raises(ValueError, match="unconstrained scale"):
        ps.summary(tmp_path / "diagnostic_0.csv")
    first.write_text(first.read_text().split("\n# \n")[0][:-2])
    with pytest.raises(ValueError, match=r"output_0\.csv.*cut off"):
        ps.summary(first)


def test_a_fit_of_cmdstanpy(tmp_path):
    """CmdStan itself is not on PyPI, so the fit is given the files that it would have made."""
    cmdstanpy = pytest.importorskip("cmdstanpy")
    fit = object.__new__(cmdstanpy.CmdStanMCMC)
    paths = [str(write_stan(tmp_path, chain)) for chain in range(2)]
    vars(fit).update(csv_files=paths, diagnostic_files=None)
    pd.testing.assert_frame_equal(ps.summary(fit), ps.summary(tmp_path))


STAN_HEAD = "# stan_version_major = 2\n# method = sample\n"
ABC = pd.DataFrame(_rng.normal(size=(60, 3)).round(5), columns=list("abc"))


@pytest.mark.parametrize(
    "name", ["log_weight", "weight", "draw", "iter", "chain", "walker", "diverging", "x"]
)
def test_stans_variables_may_have_any_name(name, tmp_path):
    for values in (ABC["b"], np.arange(60), np.arange(60) % 2):
        table = pd.DataFrame({"lp__": ABC["c"], "a": ABC["a"], name: values})
        (tmp_path / "fit.csv").write_text(STAN_HEAD + table.to_csv(index=False))
        draws = Draws(tmp_path / "fit.csv")
        [_, found] = draws.posterior.values()
        np.testing.assert_array_equal(found, [values])
        assert found.name.startswith(name) and list(draws.stats) == ["lp__"]


def test_a_table_keeps_variables_named_like_its_own_columns():
    index = {".chain": 1, ".iteration": np.arange(60), ".draw": np.arange(60)}
    named = {"iter": np.arange(60) % 3, "chain": np.arange(60) % 2, "diverging": ABC["a"]}
    assert len(Draws(pd.DataFrame(index | named)).posterior) == 3
    assert list(Draws(ABC.rename(columns={"a": "iter"})).posterior) == ["iter", "b", "c"]
    of_stan = ABC.rename(columns={"a": "lp__", "b": "log_weight"})
    with pytest.warns(ps.SteinWarning, match="read as a variable"):
        assert Draws(of_stan).log_weight is None
    weighted = Draws(of_stan.rename(columns={"log_weight": ".log_weight"}))
    np.testing.assert_array_equal(weighted.log_weight, [ABC["b"]])


@pytest.mark.parametrize("level", [0.0, -2e6, -2e9])
def test_diagnostic_files_find_their_chains_whatever_the_log_density(level, tmp_path, rng):
    positions = rng.normal(size=(3, 200))
    for chain, u in enumerate(positions):
        shared = {"lp__": level - u**2 / 2, "accept_stat__": 0.9}
        files = {
            f"fit_{chain}": {"a": np.exp(u)},
            f"slopes_{2 - chain}": {"a": u, "p_a": 0.0, "g_a": u},
        }
        for stem, columns in files.items():
            text = pd.DataFrame(shared | columns).to_csv(index=False, float_format="%.6g")
            (tmp_path / f"{stem}.csv").write_text(STAN_HEAD + text)
    np.testing.assert_allclose(Draws(tmp_path).stats["gradient"][..., 0], -positions, rtol=1e-5)
    with pytest.raises(ValueError, match="matches none"):
        Draws([tmp_path / "fit_0.csv", tmp_path / "slopes_0.csv"])


@pytest.mark.parametrize("mark", ["log_g__", "lp_approx__", "log_q__"])
def test_an_approximation_is_known_by_its_columns(mark, tmp_path):
    table = ABC.rename(columns={"a": "log_p__", "b": mark})
    table.to_csv(tmp_path / "fit.csv", index=False)
    for trace in (table, tmp_path / "fit.csv"):
        with pytest.warns(ps.SteinWarning, match="approximation"):
            ps.summary(trace)


def test_rows_of_stan_that_are_and_are_not_draws(tmp_path):
    advi = ABC.rename(columns={"a": "log_p__", "b": "log_g__"})
    advi.loc[0] = [0.0, 0.0, 9.0]
    np.testing.assert_array_equal(Draws(advi).posterior["c"], [ABC["c"][1:]])
    head = STAN_HEAD + "# num_warmup = 20\n# save_warmup = 1\n# algorithm = hmc\n"
    for statistic, count in [("accept_stat__", 60), ("stepsize__", 40)]:
        table = ABC.rename(columns={"a": "lp__", "b": statistic})
        (tmp_path / "fit.csv").write_text(head + table.to_csv(index=False))
        assert Draws(tmp_path / "fit.csv").shape == (1, count)


@pytest.mark.parametrize("dtype", [object, str, "string", "category", "Float64"])
def test_numbers_in_any_kind_of_column(dtype):
    posterior = Draws(ABC.astype({"b": dtype}).assign(model="first")).posterior
    assert list(posterior) == list("abc")
    np.testing.assert_allclose(posterior["b"], [ABC["b"]], rtol=1e-15)


def test_no_column_of_objects_is_lost_in_silence():
    assert Draws({"b": ABC["b"].to_numpy(object)}).posterior["b"].dtype == float
    with pytest.raises(ValueError, match="'oops' in row 7 of the column 'b'"):
        Draws(ABC.assign(b=ABC["b"].astype(object).where(ABC.index != 7, "oops")))
    for cells in (list(np.ones((60, 2))), "#REF!", 1j):
        with pytest.warns(ps.SteinWarning, match="'b', so that is left out"):
            Draws(ABC.assign(b=cells))


def with_row(folder, place, row):
    lines = ABC.to_csv(index=False).splitlines(keepends=True)
    lines.insert(place, row + "\n")
    (folder / "draws.csv").write_text("".join(lines), encoding="utf-8")
    return folder / "draws.csv"


@pytest.mark.parametrize("place", [1, 8])
def test_a_spoilt_row_is_neither_a_comment_nor_the_header(place, tmp_path):
    spoilt = ["#NUM!,1,2", "#DIV/0!,#DIV/0!,#DIV/0!", '"#¡VALOR!",1,2', "#####,1,2", "1,no,none"]
    for row in spoilt:
        with pytest.raises(ValueError, match=f"line {place + 1} has"):
            Draws(with_row(tmp_path, place, row))
    for row in ["0.5,,", ",,0.5", "#N/A,#N/A,0.5"]:
        posterior = Draws(with_row(tmp_path, place, row)).posterior
        assert list(posterior) == list("abc")
        assert np.nansum(posterior.to_dataarray()[:, 0, place - 1]) == 0.5
    for row in ["# 1, 2, 3", "#1,2,3", "#####", "#Look! A remark"]:
        assert Draws(with_row(tmp_path, place, row)).shape == (1, 60)


def test_headers_as_people_retype_them(tmp_path):
    table = pd.DataFrame({"a": ABC["a"], "Log Weight": ABC["b"], "DIVERGENT__": ABC["c"] > 1})
    (tmp_path / "draws.csv").write_text(f"```csv\n{table.to_csv(index=False)}```\n")
    draws = Draws(tmp_path / "draws.csv")
    np.testing.assert_array_equal(draws.log_weight, [ABC["b"]])
    np.testing.assert_array_equal(draws.stat("diverging"), [ABC["c"] > 1])
    with pytest.raises(ValueError, match="line 2 has '-'"):
        Draws(with_row(tmp_path, 1, "-,-,-"))


def test_a_diagnostic_file_that_has_been_through_a_spreadsheet(tmp_path):
    for chain in range(2):
        write_stan(tmp_path, chain, 60)
    expected = Draws(tmp_path).stats["gradient"]
    path = tmp_path / "diagnostic_1.csv"
    table = pd.read_csv(path, comment="#").iloc[:, ::-1].assign(remarks="fine")
    path.write_text(STAN_HEAD + table.to_csv(index=False).replace("\n", ",\n"))
    np.testing.assert_array_equal(Draws(tmp_path).stats["gradient"], expected)
    path.write_text(STAN_HEAD + table.assign(g_sigma=np.nan).to_csv(index=False))
    with pytest.raises(ValueError, match="line 4 has no number for g_sigma"):
        Draws(tmp_path)
