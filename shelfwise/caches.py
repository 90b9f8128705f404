"""Where compiled code is kept, also when the installation and the home folder are read-only."""

import atexit
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


def _is_writable(folder: Path) -> bool:
    """Whether it is, or could be made."""
    nearest = next((x for x in (folder, *folder.parents) if os.path.lexists(x)), folder)
    return nearest.is_absolute() and os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)  # noqa: PTH112


def _home(*parts: str) -> Path:
    return Path(os.path.expanduser("~"), *parts)  # noqa: PTH111, since Path.home raises for a user who has none


def _user_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or _home(".cache"))


@cache
def _spare_folder() -> Path:
    """Among the temporary files. A cache holds code that will be run, so nobody else may be able to write there."""
    user = getattr(os, "getuid", int)()
    folder = Path(tempfile.gettempdir(), f"shelfwise-{user}")
    with suppress(OSError):
        folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
        if found.st_uid == user and not found.st_mode & 0o022 and _is_writable(folder):
            return folder
    folder = Path(tempfile.mkdtemp(prefix="shelfwise-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def cache_folder(name: str) -> Path:
    """Under NUMBA_CACHE_DIR if that is set, else in the user's cache, or else among the temporary files."""
    for root in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), str(_user_cache()))):
        if _is_writable(folder := Path(root, "shelfwise", name).absolute()):
            return folder
    return _spare_folder() / name


def redirect_unwritable_caches() -> None:
    """PyTensor and ArviZ 0.23 cannot even be imported without a folder to write in. What the user has set stands."""
    if sys.platform == "win32":
        return
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    is_set = "compiledir" in flags or "PYTENSORRC" in os.environ or os.path.exists(_home(".pytensorrc"))  # noqa: PTH110
    if not is_set and not _is_writable(_home(".pytensor")):
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={_spare_folder() / 'pytensor'}".lstrip(",")
    for name, usual in (("XDG_CACHE_HOME", _home(".cache")), ("MPLCONFIGDIR", _home(".config", "matplotlib"))):
        if name not in os.environ and not _is_writable(usual):
            os.environ[name] = str(_spare_folder())
