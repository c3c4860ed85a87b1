"""Packs the installed beam-dp into a wheel, so that remote workers run this very code."""

import base64
import hashlib
import zipfile
from importlib import metadata
from pathlib import Path


def build_wheel(folder: Path) -> Path:
    """There is no source tree to build from after `pip install`, so this zips the package."""
    installed, package = metadata.distribution("beam-dp"), Path(__file__).parents[2]
    name = f"beam_dp-{installed.version}"
    info = f"{name}.dist-info"
    files = {
        path.relative_to(package.parent).as_posix(): path.read_bytes()
        for path in sorted(package.rglob("*"))
        if path.suffix in (".py", ".json", ".typed")
    }
    described = installed.read_text("METADATA") or installed.read_text("PKG-INFO") or ""
    files[f"{info}/METADATA"] = described.encode()
    files[f"{info}/WHEEL"] = b"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    record = [f"{path},sha256={_digest(data)},{len(data)}\n" for path, data in files.items()]
    files[f"{info}/RECORD"] = "".join([*record, f"{info}/RECORD,,\n"]).encode()
    wheel = folder / f"{name}-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, data in files.items():
            archive.writestr(path, data)
    return wheel


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
