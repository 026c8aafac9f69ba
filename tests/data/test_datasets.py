import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from cepstral_bayes import datasets
from cepstral_bayes.errors import InputError


@pytest.fixture
def served(monkeypatch, tmp_path):
    """A folder that stands for agridat's repository."""
    (folder := tmp_path / "served").mkdir()
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(datasets, "_AGRIDAT", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("CEPSTRAL_BAYES_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("CEPSTRAL_BAYES_DATA", str(tmp_path))
    yield folder
    server.shutdown()
    server.server_close()


def test_a_table_comes_from_the_folder_else_the_cache_else_the_server(served, tmp_path):
    (served / "a.trial.txt").write_text("row\tcol\n1\t2\n")
    assert datasets.agridat("a.trial")["col"].item() == 2
    (served / "a.trial.txt").unlink()
    assert datasets.agridat("a.trial")["col"].item() == 2
    (tmp_path / "a.trial.txt").write_text("row\tcol\n1\t3\n")
    assert datasets.agridat("a.trial")["col"].item() == 3


def test_a_bad_name_or_download_is_named_and_not_cached(served, tmp_path):
    (served / "portal.txt").write_text("<html>Please sign in</html>")
    for name, message in {
        "nil": "no table",
        "portal": "not a table",
        "../x": "not the name",
    }.items():
        with pytest.raises(InputError, match=message):
            datasets.agridat(name)
    assert not (tmp_path / "cache").exists()


def test_the_bundled_wheat_is_agridats(trial):
    both = datasets.wheat().merge(trial("mercer.wheat.uniformity"), on=["row", "col"])
    assert len(both) == 500 and (both["grain_x"] == both["grain_y"]).mean() > 0.99


@pytest.mark.parametrize(
    "text",
    [
        'gen yield\n"A 1"  2.5\nB NA\n',
        '"gen"\t"yield"\n"1"\t"A 1"\t2.5\n"2"\t"B"\tNA\n',
        '"gen" "yield"\n"7" "A 1" 2.5\n"9" "B" NA\n',
    ],
)
def test_tables_split_by_spaces_or_with_row_names(served, text):
    (served / "a.txt").write_text(text)
    table = datasets.agridat("a")
    assert list(table) == ["gen", "yield"] and list(table.index) == [0, 1]
    assert list(table["gen"]) == ["A 1", "B"] and table["yield"].sum() == 2.5
