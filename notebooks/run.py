"""Execute the notebooks in place, or with --quick, with fewer draws and without saving."""

import argparse
import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
LARGEST_BYTES = 1_500_000


def execute(path: Path, save: bool) -> str:
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=1800, record_timing=False, coalesce_streams=True)
    client.execute(cwd=str(FOLDER))
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if output.get("name") == "stderr":
            # A warning begins with the path of a file on this machine.
            output.text = re.sub(r"(?m)^\S+\.py:\d+: (.*\n)(  .*\n)?", r"\1", output.text)
    text = nbformat.writes(notebook) + "\n"
    if len(text.encode()) > LARGEST_BYTES:
        raise SystemExit(f"{path.name} is over {LARGEST_BYTES:,} bytes. Shrink its figures.")
    if save:
        path.write_text(text, encoding="utf-8")
    return path.name


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)
    os.environ |= {"CEPSTRAL_BAYES_QUIET": "1", "QUICK": "1" * given.quick}
    with ThreadPoolExecutor(2) as pool:
        for name in pool.map(lambda path: execute(path, not given.quick), given.notebooks):
            print(f"ran {name}", flush=True)
