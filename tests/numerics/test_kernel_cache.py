"""The cache of machine code where nothing can be written. Permissions do not bind root, so writes are patched."""

import errno
import runpy
import tempfile

import numba
from numba.core import caching

SOURCE = """
from riskcast.numerics.kernels import Kernel

@Kernel
def double(number: float) -> float:
    return 2 * number
"""


def test_a_read_only_cache_is_read_and_a_full_or_damaged_one_does_no_harm(tmp_path, monkeypatch):
    def was_cached():
        kernel = runpy.run_path(str(tmp_path / "doubling.py"), run_name=__name__)["double"]
        assert kernel(2.0) == 4
        return bool(kernel.machine_code._cache_hits)

    def refuse(code):
        def write(*_, **__):
            raise OSError(code, "refused")

        return write

    (tmp_path / "doubling.py").write_text(SOURCE)
    for folder in ("", str(tmp_path / "kernels")):
        monkeypatch.setattr(numba.config, "CACHE_DIR", folder)
        with monkeypatch.context() as full:
            full.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse(errno.ENOSPC))
            assert not was_cached()
        assert not was_cached()
        with monkeypatch.context() as read_only:
            read_only.setattr(tempfile, "TemporaryFile", refuse(errno.EROFS))
            assert was_cached()
    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(b"")
    assert [was_cached(), was_cached()] == [False, True]
