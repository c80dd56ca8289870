"""The versions of this package and of installed libraries, for messages and records."""

from importlib import metadata

__version__ = "0.4.0"


def version_of(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
