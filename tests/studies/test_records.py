import json
import os
import signal
import warnings

import pytest
from mishaps import contents, damages, disk_full_after

import cepstral_bayes as cb
from cepstral_bayes.errors import DataWarning, InputError, WorkerDiedError
from cepstral_bayes.studies.runner import run

JOBS = [(8, 0), (8, 1), (8, 2)]


def work(job):
    return {"mean": [job[1] / 7, 1.25], "converged": True}


RESULTS = list(map(work, JOBS))


def study(folder, work=work, seed=0, workers=1):
    return run(work, JOBS, {"settings": ("truth", seed)}, folder, workers, None, False)


def not_again(job):
    pytest.fail(f"{job} was fitted again")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["8-1.json", "settings.txt"])
def test_damage_never_changes_a_studys_results(name, tmp_path):
    study(tmp_path)
    for damaged in damages((tmp_path / name).read_bytes()):
        (tmp_path / name).write_bytes(damaged)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            assert study(tmp_path) == RESULTS


def test_a_record_under_another_name_is_made_again(tmp_path):
    study(tmp_path)
    (tmp_path / "8-1.json").write_bytes((tmp_path / "8-2.json").read_bytes())
    with pytest.warns(DataWarning, match=r"8-1\.json"):
        assert study(tmp_path) == RESULTS


def test_records_without_a_checksum_are_taken_up(tmp_path):
    (tmp_path / "settings.txt").write_text(repr(("truth", 0)))
    for number, result in enumerate(RESULTS):
        (tmp_path / f"8-{number}.json").write_text(json.dumps(result))
    assert study(tmp_path, not_again) == RESULTS
    with pytest.raises(InputError, match="other settings"):
        study(tmp_path, seed=1)


@pytest.mark.parametrize("size", [0, 10, 100])
def test_a_study_that_met_a_full_disk_leaves_no_record_and_no_claim_on_its_folder(size, tmp_path):
    with pytest.raises(OSError, match="Could not write"), disk_full_after(size):
        study(tmp_path, seed=1)
    assert set(contents(tmp_path)) <= {"settings.txt"}
    assert study(tmp_path) == RESULTS


def test_a_killed_worker_is_named_and_finished_fits_are_kept(tmp_path):
    parent = os.getpid()

    def dying(job):
        if os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return work(job)

    with pytest.raises(WorkerDiedError, match="--workers 1"):
        study(tmp_path, dying, workers=2)
    assert (tmp_path / "8-0.json").exists() and study(tmp_path) == RESULTS


@pytest.mark.parametrize(
    ("request_", "advice"),
    [
        ({"shapes": [8, 100_000]}, "smaller shapes"),
        ({"replicates": 200_000}, "limit is 100,000"),
        ({"draws": 6_000_000}, "limit is 10,000,000"),
    ],
)
def test_too_large_a_study_is_refused_before_its_first_fit(request_, advice, tmp_path):
    arguments = {"shapes": [8, 10], "checkpoint": tmp_path} | request_
    with pytest.raises(InputError, match=advice):
        cb.studies.consistency(cb.Cepstral(1, {(1, 0): 0.4}), 0.0, **arguments)
    assert not contents(tmp_path)
