"""The wheel that `./run wheel` makes, and an editable installation."""

import json
import platform
import re
import sys
import zipfile
from pathlib import Path

import pytest
from conftest import BUILD, ROOT, run

PIP = sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-index"
SOLVE = """
import json, sumopt
result = sumopt.solve([[1.0], [-1.0]] * 9, [1, 0] * 9, mode="minibatch", threads=2)
print(json.dumps([sumopt.__file__, result.status, result.threads, result.isa]))
"""
GLIBC = "libc.so", "libm.so", "libdl.so", "libpthread.so", "librt.so"


def glibc_minor(text):
    return min(int(minor) for minor in re.findall(r"2[._](\d+)", text))


@pytest.fixture
def wheel():
    (found,) = BUILD.glob("dist/sumopt-*-py3-none-manylinux*.whl")
    return found


@pytest.mark.skipif(
    glibc_minor(platform.libc_ver()[1]) >= 38, reason="glibc 2.38 renames strtol in every library"
)
def test_rhel_9_can_install_the_wheel(wheel):
    assert glibc_minor(wheel.stem.split("-")[-1]) <= 34


def test_the_wheel_has_the_licence_of_all_that_it_bundles(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
        texts = {
            Path(name).name: archive.read(name).decode()
            for name in names
            if ".dist-info/licenses/" in name and not name.endswith("/")
        }
    index = dict(line.split(": ") for line in texts["BUNDLED"].splitlines())
    libraries = {Path(name).name for name in names if re.match(r"sumopt\.libs/.", name)}
    assert libraries | {"headers of libhwloc-dev"} <= index.keys()
    assert all("Copyright" in texts[licence] for licence in index.values())
    licence_of = {name.split("-")[0]: texts[licence] for name, licence in index.items()}
    assert "Redistribution and use" in licence_of["libhwloc"]
    assert "GCC RUNTIME LIBRARY EXCEPTION" in licence_of["libgomp"]
    assert "TERMS AND CONDITIONS" in texts["GPL-3"]


def test_the_wheel_needs_only_glibc(tmp_path, wheel):
    run(*PIP, "--target", "site", wheel)
    lines = run("ldd", "site/sumopt/libsumopt.so").stdout.splitlines()
    found = dict(line.split()[:3:2] for line in lines if "=>" in line)
    bundled = {
        name for name, file in found.items() if Path(file).resolve().is_relative_to(tmp_path)
    }
    assert all(name.startswith(GLIBC) for name in found.keys() - bundled)
    assert {"libgomp", "libhwloc"} <= {name.split("-")[0] for name in bundled}

    output = run(sys.executable, "-c", SOLVE, env={"PYTHONPATH": "site"}).stdout
    file, status, threads, isa = json.loads(output)
    assert (Path(file), status, threads) == (tmp_path / "site/sumopt/__init__.py", "converged", 2)
    has_vectors = platform.machine() == "x86_64" and " avx2 " in Path("/proc/cpuinfo").read_text()
    assert (isa != "portable") == has_vectors


def test_editable_installation(tmp_path):
    settings = f"-Cbuild-dir={tmp_path}/out", f"-Csetup-args=-Dprebuilt={BUILD}/libsumopt.so"
    run(*PIP, "--no-build-isolation", *settings, "--target", "site", "-e", ROOT)
    output = run(sys.executable, "-c", f"import site; site.addsitedir('site'){SOLVE}").stdout
    assert json.loads(output)[:2] == [str(ROOT / "src/python/sumopt/__init__.py"), "converged"]
