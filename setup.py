"""Builds kanops._C and, where nvcc is found, kanops._cuda. Neither needs torch.

docs/install.md describes the environment variables read here.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from pathlib import Path

import ninja
import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

AVX2 = ["-mavx2", "-mfma"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]
COMMON = ["-std=c++17", "-O3", "-fPIC", "-fvisibility=hidden", "-ffp-contract=fast", "-Wno-psabi"]
SHARED = ["-shared", *(["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else [])]
SHARED_UNITS = ("runtime", "pool", "costs", "tiling", "images", "tables", "targets")
ENGINES = ("direct", "stream", "narrow", "dense", "sparse", "window", "wavelet")
# These are compiled for each instruction set and dtype.
TARGET_UNITS = ("kernels", "expansions", "winograd", "lookup", "outliers", "rational", *ENGINES)
CUDA_ARCHS = ("75", "80", "90", "100", "120")
CXX = shlex.split(os.environ.get("CXX", "c++"))


def switch(name: str) -> bool | None:
    """True to require a part, False to skip it, None to build it if that is possible."""
    value = os.environ.get(name, "")
    if value not in ("", "0", "1"):
        raise SystemExit(f"{name} must be 0 or 1, got {value!r}")
    return value == "1" if value else None


def run(command: Sequence[str]) -> str:
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        raise OSError(f"{shlex.join(command)}\n{result.stdout}{result.stderr}")
    return result.stdout


def compile_all(units: list[list[str]], folder: Path) -> list[str]:
    """Runs each command whose source, headers or flags have changed. Returns the objects."""
    objects = [str(folder / f"{n}.o") for n in range(len(units))]
    lines = ["rule compile", "  command = $compiler -MD -MF $out.d -o $out", "  depfile = $out.d"]
    for command, made in reversed(list(zip(units, objects, strict=True))):
        compiler = shlex.join(command).replace("$", "$$")
        lines += [f"build {made}: compile", f"  compiler = {compiler}"]
    (folder / "build.ninja").write_text("\n".join([f"builddir = {folder}", *lines, ""]))
    jobs = os.environ.get("MAX_JOBS", str(os.cpu_count() or 1))
    program = shutil.which("ninja", path=ninja.BIN_DIR) or "ninja"
    print(run([program, "-f", str(folder / "build.ninja"), "-j", jobs]).splitlines()[-1])
    return objects


def includes() -> list[str]:
    # pip installs pybind11 anew for each build, and ninja would take that for a change.
    headers = Path("build", f"pybind11-{pybind11.__version__}")
    shutil.copytree(pybind11.get_include(), headers, copy_function=copy_once, dirs_exist_ok=True)
    return [f"-I{headers}", f"-I{sysconfig.get_paths()['include']}"]


def copy_once(source: str, target: str) -> None:
    if not os.path.exists(target):
        shutil.copy(source, target)


def openmp_flags(folder: Path) -> list[str]:
    # On macOS a second OpenMP runtime beside torch's aborts the process.
    if sys.platform == "darwin" or switch("KANOPS_OPENMP") is False:
        return []
    source = folder / "openmp.cpp"
    source.write_text("#include <omp.h>\nint main() { return omp_get_max_threads() < 1; }\n")
    try:
        run([*CXX, "-fopenmp", str(source), "-o", str(folder / "openmp")])
    except OSError:
        return []
    return ["-fopenmp"]


def build_cpu(output: str, folder: Path) -> None:
    flags = [*COMMON, "-pthread", *openmp_flags(folder)]
    wishes = shlex.split(os.environ.get("KANOPS_CXXFLAGS", ""))
    targets: list[tuple[str, int, list[str]]] = [("baseline", 16, [])]
    if platform.machine().lower() in ("x86_64", "amd64"):
        flags.append("-DKANOPS_X86")
        emulated = "-DKANOPS_EMULATE_AVX512" in wishes
        # Few x86 processors need the baseline, and at -O3 it would take half of the build.
        targets = [("baseline", 16, ["-O2"])]
        targets += [("avx2", 32, AVX2), ("avx512", 64, AVX2 if emulated else AVX512)]

    # Baseline objects are linked first, so that theirs is the copy kept of any shared inline code.
    units = [[f"csrc/cpu/{name}.cpp"] for name in SHARED_UNITS]
    units.append(["csrc/cpu/module.cpp", *includes()])
    for name, width, isa in targets:
        for real in ("float", "double"):
            macros = [f"TARGET={name}_{real}", f"REAL={real}", f"VECTOR_BYTES={width}"]
            options = [*isa, *(f"-DKANOPS_{m}" for m in macros)]
            units += [[f"csrc/cpu/{unit}.cpp", *options] for unit in TARGET_UNITS]

    objects = compile_all([[*CXX, *flags, "-c", *unit, *wishes] for unit in units], folder)
    run([*CXX, *flags, *wishes, *SHARED, *objects, "-o", output])


def find_nvcc() -> str | None:
    home = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"))
    return shutil.which(os.environ.get("NVCC", "nvcc")) or shutil.which(home / "bin" / "nvcc")


def build_cuda(output: str, folder: Path) -> None:
    nvcc = find_nvcc()
    if nvcc is None:
        raise OSError("nvcc was not found on PATH or under CUDA_HOME")
    known = run([nvcc, "--list-gpu-code"]).split()
    archs = os.environ.get("KANOPS_CUDA_ARCHS", "").split() or [
        arch for arch in CUDA_ARCHS if f"sm_{arch}" in known
    ]
    if not archs:
        raise OSError(f"{nvcc} knows none of the architectures {', '.join(CUDA_ARCHS)}")
    # The kernels use nothing recent, so one PTX serves them all, and newer GPUs too.
    oldest = min(archs, key=lambda arch: int(arch.rstrip("af")))
    binaries = ",".join(f"sm_{arch}" for arch in archs)
    code = [f"-arch=compute_{oldest}", f"-code={binaries},compute_{oldest}"]
    # The runtime is linked statically and kept private: torch may have loaded another version.
    options = [nvcc, "-std=c++17", "-O2", "-Xcompiler=-fPIC,-fvisibility=hidden", *code]
    units = [["csrc/cuda/launch.cu", "--threads=0"], ["csrc/cuda/module.cpp", *includes()]]
    objects = compile_all([[*options, "-c", *unit] for unit in units], folder)
    private = ["-Xlinker=--exclude-libs,ALL", "--no-device-link"]
    run([*options, "-shared", *private, *objects, "-o", output])


class BuildKernels(build_ext):
    def build_extension(self, extension: Extension) -> None:
        output = Path(self.get_ext_fullpath(extension.name))
        output.parent.mkdir(parents=True, exist_ok=True)
        log = output.with_name(f"{extension.name.split('.')[-1]}.log")
        for stale in (output, log):
            stale.unlink(missing_ok=True)
        try:
            # It outlives the build, so that the next one compiles only what has changed.
            folder = Path("build", f"{extension.name}-{sys.implementation.cache_tag}")
            folder.mkdir(parents=True, exist_ok=True)
            BUILDERS[extension.name](str(output), folder)
        except OSError as error:
            if not extension.optional:
                raise SystemExit(f"{extension.name} failed to build: {error}") from None
            # pip hides the output of a build that succeeds, so the package reports this later.
            log.write_text(str(error))
            print(f"warning: installing without {extension.name}: {error}", file=sys.stderr)


BUILDERS = {"kanops._C": build_cpu, "kanops._cuda": build_cuda}


def extensions() -> list[Extension]:
    cpu, cuda = switch("KANOPS_BUILD_CPU"), switch("KANOPS_BUILD_CUDA")
    wanted = []
    if cpu is not False:
        wanted.append(Extension("kanops._C", [], optional=not cpu))
    if cuda or (cuda is None and find_nvcc()):
        wanted.append(Extension("kanops._cuda", [], optional=not cuda))
    return wanted


setup(ext_modules=extensions(), cmdclass={"build_ext": BuildKernels})
