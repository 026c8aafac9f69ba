"""Each flag of fit takes effect, or is refused; and each trait has files of its own."""

import json

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import cepstral_bayes as cb
from cepstral_bayes.cli import fitting, main
from cepstral_bayes.cli.flags import best_by_trait
from cepstral_bayes.model import problem_of
from cepstral_bayes.report import Report
from cepstral_bayes.report.varieties import tabulated

REML = ["--method", "reml", "--spectrum", "Nugget()", "--draws", "40", "--seed", "1"]


@pytest.fixture
def book(rng):
    """Variety V5 is far the highest, and V0 the lowest. The columns do not differ at all."""
    rows, cols = np.indices((6, 6)).reshape(2, -1)
    gen, noise = (rows + cols) % 6, rng.normal(0, 0.2, (6, 6))
    y = 10 + gen + (noise - noise.mean(axis=0)).ravel()
    return pd.DataFrame({"row": rows, "col": cols, "gen": [f"V{g}" for g in gen], "y": y})


@pytest.fixture
def fit(tmp_path):
    def run(table, formula, *more):
        table.to_csv(tmp_path / "book.csv", index=False)
        out = ["--out", str(tmp_path / "out")]
        return main(["fit", str(tmp_path / "book.csv"), "--formula", formula, *out, *more])

    return run


@pytest.fixture
def without_figures(monkeypatch):
    """Drawing is most of a small fit's time."""
    monkeypatch.setattr(Report, "overview", b"")
    for part in (Report.maps, Report.checks):
        monkeypatch.setattr(Report, part.__name__, lambda *_: None)


@pytest.mark.slow
@pytest.mark.usefixtures("without_figures")
def test_each_trait_has_its_own_folder_and_its_own_best_end(book, fit, tmp_path, capsys):
    traits = ["rust %", "rust #", "Rust_", "traits.csv", "rust % rank"]
    table = book.assign(**{name: book["y"] + 100 * k for k, name in enumerate(traits)})
    best = ["--best", "lowest", "rust #=highest"]
    assert fit(table, "~ gen", *REML, "--traits", *traits, *best, "--json") == 0
    facts, out = json.loads(capsys.readouterr().out)["traits"], tmp_path / "out"
    folders = pd.read_csv(out / "traits.csv", index_col="trait")["folder"]
    assert folders.str.lower().nunique() == 5 and folders["Rust_"] == "Rust_"
    combined = pd.read_csv(out / "means_gen.csv", index_col="gen")
    for k, trait in enumerate(traits):
        end, winner = ("highest", "V5") if trait == "rust #" else ("lowest", "V0")
        means = pd.read_csv(out / folders[trait] / "means_gen.csv", index_col="gen")
        assert means.index[0] == winner and means["prob_best"][winner] > 0.99
        assert means["mean"].mean() == pytest.approx(12.5 + 100 * k)
        assert combined[trait].to_dict() == means["mean"].to_dict()
        assert facts[trait]["best"] == end
        assert f"gen, {end} first" in (out / folders[trait] / "report.html").read_text()
    assert combined["rust # rank"]["V5"] == combined["Rust_ rank"]["V0"] == 1


def test_best_may_name_the_column_inside_a_response():
    assert best_by_trait(["rust=Lowest"], {"": "log(rust) ~ gen"}) == {"": "lowest"}
    assert best_by_trait(["a b=lowest"], {"": "`a b` ~ gen"}) == {"": "lowest"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--laplace --method nuts", "Choose one of"),
        ("--related gen", "--related names the group"),
        ("--best low", "highest or lowest"),
        ("--best rust=lowest", "'rust', which is not fitted"),
        ("--best lowest highest", "both highest and lowest"),
        ("--best lowest --formula y~1", "the formula has none"),
    ],
)
def test_a_flag_that_could_do_nothing_is_refused(flags, message, book, fit, tmp_path, capsys):
    assert fit(book, "y ~ gen", *flags.split()) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.usefixtures("without_figures")
def test_a_flag_that_changes_no_answer_draws_a_warning(book, fit, capsys):
    flags = "--tune 0 --chains 4 --target-accept 0.9 --no-surrogate --padding 8 --per-site"
    assert fit(book, "y ~ gen", "--method", "reml", "--spectrum", "Nugget()", *flags.split()) == 0
    warned = [line for line in capsys.readouterr().err.splitlines() if "has no effect" in line]
    for flag in (word for word in flags.split() if word.startswith("--")):
        assert sum(flag in line for line in warned) == 1


@pytest.mark.usefixtures("without_figures")
def test_reml_heeds_draws_seed_and_cores_and_reports_a_boundary(
    book, fit, tmp_path, capsys, monkeypatch
):
    threads, draw = [], fitting.plug_in_draws

    def watched(*arguments):
        threads.extend(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas")
        return draw(*arguments)

    monkeypatch.setattr(fitting, "plug_in_draws", watched)
    assert fit(book, "y ~ gen + (1|col)", *REML, "--cores", "1") == 0
    said, idata = capsys.readouterr(), cb.load(tmp_path / "out" / "fit.nc")[1]
    assert set(threads) == {1}
    assert idata.posterior.sizes["draw"] == 40 and idata.attrs["random_seed"] == 1
    assert "boundary" in said.err and "boundary" in said.out.partition("Take care.")[2]
    page = (tmp_path / "out" / "report.html").read_text()
    assert "boundary" in page.partition("Take care.")[2].partition("</p>")[0]
    assert pd.read_csv(tmp_path / "out" / "means_gen.csv")["sd"].between(0.03, 0.2).all()


@pytest.mark.usefixtures("without_figures")
def test_a_mean_that_is_not_estimable_says_so_and_comes_last(book, fit, tmp_path, capsys):
    book["water"] = np.where(book["row"] % 2, "wet", "dry")
    book.loc[(book["gen"] == "V0") & (book["water"] == "dry"), "y"] = np.nan
    assert fit(book, "y ~ water * gen", *REML, "--best", "lowest") == 0
    means = pd.read_csv(tmp_path / "out" / "means_gen.csv").fillna({"note": ""})
    assert means["gen"].tolist() == ["V1", "V2", "V3", "V4", "V5", "V0"]
    assert means["note"].tolist() == [""] * 5 + ["not estimable"]
    assert "not estimable for V0" in capsys.readouterr().out
    assert "average SED not estimable" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("terms", "by_site"),
    [
        ("(1|gen) + (1|loc:gen)", True),
        ("(us(loc)|gen)", True),
        ("gen + (1|loc:gen)", False),
        ("gen + loc:gen", True),
        ("(1|gen)", False),
    ],
)
def test_a_table_by_site_is_made_only_where_sites_can_differ(terms, by_site, book):
    both = pd.concat([book.assign(loc="A"), book.assign(loc="B", y=book["y"][::-1].to_numpy())])
    model = cb.FieldModel(f"y ~ loc + {terms}", both, cb.Nugget(), site="loc")
    assert (("gen", "loc") in tabulated(problem_of(model))) == by_site
