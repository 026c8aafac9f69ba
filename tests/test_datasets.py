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
    for name, message in {"nil": "no table", "portal": "not a tab", "../x": "not the name"}.items():
        with pytest.raises(InputError, match=message):
            datasets.agridat(name)
    assert not (tmp_path / "cache").exists()


def test_the_bundled_wheat_is_agridats(trial):
    both = datasets.wheat().merge(trial("mercer.wheat.uniformity"), on=["row", "col"])
    assert len(both) == 500 and (both["grain_x"] == both["grain_y"]).mean() > 0.99
