"""Build the C kernel and its Cython wrapper; pyproject.toml holds everything else."""

import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from typing import Any

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# The kernel fuses multiply-adds only where it says so: symmetry of covariances depends on it.
GCC_FLAGS = [
    *["-std=c11", "-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-wrapv"],
    "-fno-tree-vectorize",  # the loops left to the compiler are too short to gain
    "-fvisibility=hidden",  # calls between the kernel's files go direct
]
MSVC_FLAGS = ["/std:c11", "/O2", "/fp:precise"]
MOST_JOBS = 8


def flags_for(source: str, is_msvc: bool) -> list[str]:
    """Return one file's. GCC and Clang take its instruction set from a pragma; MSVC has none."""
    name = os.path.basename(source).removesuffix(".c")
    if not is_msvc:
        return GCC_FLAGS
    if name.endswith(("_avx2", "_avx512")) and sysconfig.get_platform() == "win-amd64":
        return [*MSVC_FLAGS, f"/arch:{name.rpartition('_')[2].upper()}", "/GL-"]
    return MSVC_FLAGS


class BuildKernel(build_ext):
    """Compile the files in parallel, each with its own flags."""

    def build_extensions(self) -> None:
        """Wrap the compiler, which by itself takes one file after another."""
        compile_all, is_msvc = self.compiler.compile, self.compiler.compiler_type == "msvc"
        if is_msvc and not self.compiler.initialized:
            self.compiler.initialize()

        def compile_each(sources: list[str], **options: Any) -> list[str]:
            def compile_one(source: str) -> str:
                own = options | {"extra_postargs": flags_for(source, is_msvc)}
                return compile_all([source], **own)[0]

            with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_JOBS)) as pool:
                return list(pool.map(compile_one, sources))

        self.compiler.compile = compile_each
        super().build_extensions()


kernel = Extension(
    "pyssf._core.kernel",
    sources=["pyssf/_core/kernel.pyx", *sorted(glob("csrc/*.c") + glob("csrc/[!t]*/*.c"))],
    depends=sorted(glob("csrc/**/*.h", recursive=True)),
    include_dirs=["csrc"],
)
setup(ext_modules=cythonize([kernel], build_dir="build"), cmdclass={"build_ext": BuildKernel})
