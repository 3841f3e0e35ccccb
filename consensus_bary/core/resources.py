"""Files that ship with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def resource(folder: str, name: str) -> Path:
    # A wheel holds these folders inside the package. A checkout has them beside it.
    packaged = _PACKAGE / folder / name
    return packaged if packaged.exists() else _PACKAGE.parent / folder / name
