"""Builds the native engine. The metadata is in setup.cfg."""

import shutil
import zlib
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("torch_drghmc/_native/c")
TEXT = b"".join(path.read_bytes() for path in sorted(SOURCES.glob("*.[ch]"), key=lambda p: p.name))


class BuildEngine(build_ext):
    """The engine is a plain shared library, which needs neither Python's headers nor torch's."""

    def get_export_symbols(self, extension):
        return []

    def build_extension(self, extension):
        super().build_extension(extension)
        # Python imports the source, not the installed copy, when it is started in a clone.
        built = Path(self.get_ext_fullpath(extension.name))
        beside_source = SOURCES.parent / built.name
        if built.resolve() != beside_source.resolve():
            try:
                beside_source.unlink(missing_ok=True)
                shutil.copy(built, beside_source)
            except OSError:
                pass  # A read-only source tree.


ENGINE = Extension(
    "torch_drghmc._native._machine",
    sources=sorted(path.as_posix() for path in SOURCES.glob("*.c")),
    depends=sorted(path.as_posix() for path in SOURCES.glob("*.h")),
    extra_compile_args=["-O2", "-g0", "-Wall", "-Wextra", "-fno-fast-math", "-ffp-contract=fast"],
    define_macros=[("SOURCE_CHECKSUM", str(zlib.crc32(TEXT.replace(b"\r", b"")) >> 1))],
    libraries=["m"],
    py_limited_api=True,
    optional=True,
)

setup(ext_modules=[ENGINE], cmdclass={"build_ext": BuildEngine})
