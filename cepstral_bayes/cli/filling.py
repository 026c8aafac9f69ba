"""The command that fills a raster."""

from argparse import Namespace
from pathlib import Path

from .. import filling
from ..data.output.atomic import write_bytes
from ..data.output.writing import require_writable
from ..errors import InputError
from ..filling.io.picture import picture
from ..filling.io.replacing import is_a_fill, require_unread
from ..filling.io.results import FILL_ATTRS
from .outcome import Outcome

_PICTURES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_OPTIONS = (
    *("layer", "at", "covariates", "mask", "bounds", "no_data", "max_distance", "variable"),
    *("cell_size", "crs", "draws", "overwrite", "dates", "scale", "ignore"),
)


def _require_drawable(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot must end in one of {', '.join(_PICTURES)}; got {path}.")
    if path.is_dir() or (path.exists() and not overwrite):
        raise InputError(f"{path} exists. Choose another --plot, or pass --overwrite.")


def _line(name: str, value: object) -> str:
    if isinstance(value, float):
        return f"{name}: {value:.3g}"
    return f"{name}: {value}".replace("\n", "\n    ")


def fill(flags: Namespace) -> Outcome:
    require_writable(flags.output, flags.overwrite)
    if flags.plot:
        _require_drawable(flags.plot, flags.overwrite)
        require_unread(flags.plot, [*flags.input, flags.mask, *(flags.covariates or ())], "--plot")
    if len(flags.input) > 1 and flags.output.exists() and not is_a_fill(flags.output):
        raise InputError(
            f"{flags.output} is the last file named, so it would be replaced by the result. "
            "Name the output after the inputs; or, if it is the output, delete it first."
        )
    data = flags.input if len(flags.input) > 1 else flags.input[0]
    options = {name: getattr(flags, name) for name in _OPTIONS}
    filled = filling.fill(data, out=flags.output, random_seed=flags.seed, **options)
    files = [flags.output]
    if flags.plot:
        try:
            content = picture(filled, flags.layer, flags.plot.suffix[1:].lower())
            write_bytes(flags.plot, content, flags.overwrite)
        except BaseException as error:
            error.add_note(f"the filled raster is in {flags.output}")
            raise
        files.append(flags.plot)
    facts = {name: filled.attrs[name] for name in FILL_ATTRS if name in filled.attrs}
    lines = [_line(name, value) for name, value in facts.items()]
    if not any(name in facts for name in ("spectrum", "solver")):
        lines.append("There were no gaps to fill. If a value marks them, give it with --no-data.")
    lines.append(f"Wrote the mean and sd in {flags.output}")
    if flags.plot:
        lines.append(f"Drew them in {flags.plot}")
    return Outcome("\n".join(lines), facts | {"files": list(map(str, files))})
