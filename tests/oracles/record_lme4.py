"""Record what lme4 and emmeans say of every generated design, so that the tests need no R.

apt-get install r-cran-lme4 r-cran-emmeans r-cran-jsonlite
PYTHONPATH=tests python -m oracles.record_lme4
"""

import json
import subprocess
import tempfile
from pathlib import Path

from . import designs

FIXTURE = Path(__file__).parents[1] / "fixtures" / "lme4_answers.json"


def fixed_tables(trial):
    """Those that emmeans makes: it has no means for a random factor."""
    fixed = {None, *(factor for term in trial.fixed for factor in term.split(":"))}
    return [(factor, by) for factor, by in trial.tables if {factor, by} <= fixed]


def main():
    trials = list(map(designs.make, designs.NAMES))
    with tempfile.TemporaryDirectory() as name:
        folder, requests = Path(name), []
        for trial in trials:
            trial.book.to_csv(folder / f"{trial.name}.csv", index=False)
            tables = [{"factor": factor, "by": by} for factor, by in fixed_tables(trial)]
            requests.append({"name": trial.name, "formula": trial.formula(), "tables": tables})
        (folder / "trials.json").write_text(json.dumps(requests))
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
        recorded = json.loads((folder / "answers.json").read_text())
    entries = {"versions": recorded["versions"]}
    for trial, answer in zip(trials, recorded["answers"], strict=True):
        entries[trial.name] = {"digest": trial.digest, **answer}
    lines = [f'"{k}":{json.dumps(v, separators=(",", ":"))}' for k, v in entries.items()]
    FIXTURE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
