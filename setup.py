"""Build the C kernel and its Cython wrapper; pyproject.toml holds everything else."""

from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# The kernel fuses multiply-adds only where it says so: symmetry of covariances depends on it.
FLAGS = {
    "msvc": ["/std:c11", "/O2", "/fp:precise"],
    "other": [
        *["-std=c11", "-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-wrapv"],
        "-fno-tree-vectorize",  # the loops left to the compiler are too short to gain
        "-fvisibility=hidden",  # calls between the kernel's files go direct
    ],
}


class BuildKernel(build_ext):
    """Give each compiler its own spelling of the flags."""

    def build_extension(self, extension: Extension) -> None:
        """Compile one extension."""
        extension.extra_compile_args = FLAGS.get(self.compiler.compiler_type, FLAGS["other"])
        super().build_extension(extension)


kernel = Extension(
    "pyssf._core.kernel",
    sources=["pyssf/_core/kernel.pyx", *sorted(glob("csrc/*.c") + glob("csrc/[bf]*/*.c"))],
    depends=sorted(glob("csrc/**/*.h", recursive=True)),
    include_dirs=["csrc"],
)
setup(ext_modules=cythonize([kernel], build_dir="build"), cmdclass={"build_ext": BuildKernel})
