import numpy as np
import pytest
from mishaps import contents, damages, disk_full_after

from cepstral_bayes.errors import InputError
from cepstral_bayes.filling.tiling.checkpoints import Checkpoints

NAME = f"{'a' * 32}-0"


@pytest.fixture
def store(tmp_path, rng):
    store = Checkpoints(tmp_path / "out.tif")
    store.save(NAME, {"sd_error": 0.1}, rng.normal(size=(2, 20, 20)))
    return store


def test_a_damaged_tile_counts_as_missing_and_is_never_read(store):
    assert store.has(NAME) and store.attrs(NAME) == {"sd_error": 0.1}
    for damaged in damages(store.path(NAME).read_bytes()):
        store.path(NAME).write_bytes(damaged)
        assert not store.has(NAME)
        with pytest.raises(InputError, match="damaged"):
            store.tile(NAME)


def test_a_full_disk_leaves_the_earlier_tile_whole(store):
    before = contents(store.folder)
    for size in (0, 1000, 6000):
        with pytest.raises(OSError, match="Could not write"), disk_full_after(size):
            store.save(NAME, {}, np.zeros((2, 20, 20)))
        assert contents(store.folder) == before


def test_clearing_removes_only_tiles(store):
    (store.folder / "mine.npz").write_bytes(b"mine")
    store.clear()
    assert contents(store.folder) == {"mine.npz": b"mine"}
