"""Builds the native engine. The metadata is in setup.cfg."""

import shutil
import zlib
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

SOURCES = Path("torch_drghmc/_native/c")
TEXT = b"".join(path.read_bytes() for path in sorted(SOURCES.glob("*.[ch]"), key=lambda p: p.name))


NO_ENGINE = (
    "The native engine could not be built, so runs will be much slower. It needs gcc or clang. "
    "Without either, build a wheel: pip install ziglang wheel && python .ci/wheels"
)


class WheelForAnyPython(bdist_wheel):
    def get_tag(self):
        return "py3", "none", super().get_tag()[2]


class BuildEngine(build_ext):
    """The engine is a plain shared library, which needs neither Python's headers nor torch's."""

    def get_export_symbols(self, extension):
        return []

    def build_extension(self, extension):
        try:
            super().build_extension(extension)
        except Exception:
            self.warn(NO_ENGINE)
            raise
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

setup(ext_modules=[ENGINE], cmdclass={"build_ext": BuildEngine, "bdist_wheel": WheelForAnyPython})
