"""An installed copy, used from outside the checkout."""

import os
import shutil
from pathlib import Path

import pytest
from conftest import BUILD, ROOT, run, sumopt

EXAMPLES = ROOT / "tests/examples"


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    stage = tmp_path_factory.mktemp("stage")
    run("meson", "install", "-C", BUILD, "--no-rebuild", "--destdir", stage)
    for description in stage.rglob("*.pc"):
        description.write_text(description.read_text().replace("prefix=/", f"prefix={stage}/", 1))
    return stage / "usr/local"


@pytest.fixture
def libraries(prefix):
    return next(prefix.rglob("libsumopt.so")).parent


@pytest.fixture
def env(libraries):
    return {"PKG_CONFIG_PATH": str(libraries / "pkgconfig"), "LD_LIBRARY_PATH": str(libraries)}


def compile_example(name, package, env, compiler="cc -std=c99 -pedantic"):
    flags = run("pkg-config", "--cflags", "--libs", package, env=env).stdout.split()
    run(*compiler.split(), "-Wall", "-Werror", EXAMPLES / f"{name}.c", *flags, "-lm", "-o", name)
    return f"./{name}"


def test_examples(env):
    assert run(compile_example("train", "sumopt", env), env=env).stdout == "class 1\n"
    assert run(compile_example("train", "sumopt", env, "c++ -x c++"), env=env).stdout == "class 1\n"
    assert "4.00 * 4.00^time" in run(compile_example("own_sum", "sumopt", env), env=env).stdout


def test_the_build_tree_serves_without_installing():
    env = {"PKG_CONFIG_PATH": str(BUILD / "meson-uninstalled"), "LD_LIBRARY_PATH": str(BUILD)}
    for package in "sumopt", "sumopt-serial":
        assert run(compile_example("train", package, env), env=env).stdout == "class 1\n"


def test_static_linking(prefix, libraries):
    flags = "-fopenmp", "-lhwloc", "-lutf8proc", "-lm", "-o", "train"
    run("cc", EXAMPLES / "train.c", f"-I{prefix}/include", libraries / "libsumopt.a", *flags)
    assert run("./train").stdout == "class 1\n"


def test_one_program_runs_serial_and_parallel(env, libraries):
    sumopt("generate", "--rows", 20000, "--features", 2000, "--nonzeros", 20, "-o", "data")
    program = compile_example("from_file", "sumopt-serial", env)
    serial = run(program, "data", env={**env, "SUMOPT_NUM_THREADS": "2"}).stdout.split()
    preload = {"LD_PRELOAD": str(libraries / "libsumopt.so.1"), "SUMOPT_NUM_THREADS": "2"}
    parallel = run(program, "data", env={**env, **preload}).stdout.split()
    cpus = len(os.sched_getaffinity(0))
    assert (serial[0], serial[4], parallel[0], parallel[4]) == (
        "converged",
        "1",
        "converged",
        str(min(2, cpus)),
    )
    assert float(serial[2]) == pytest.approx(float(parallel[2]), 2e-9)


def symbols(library, *flags):
    return set(run("nm", *flags, "--defined-only", "-j", library).stdout.split())


def test_what_is_installed(prefix, libraries):
    exported = symbols(libraries / "libsumopt.so", "-D")
    assert exported == symbols(libraries / "libsumopt-serial.so", "-D")
    assert exported == symbols(libraries / "libsumopt.a", "-g")
    assert {name[:7] for name in exported} == {"sumopt_"}
    needs = run("readelf", "-d", libraries / "libsumopt-serial.so").stdout
    assert "libsumopt-serial.so.1" in needs
    assert "omp" not in needs
    assert "hwloc" not in needs
    assert {p.relative_to(libraries).as_posix() for p in prefix.rglob("liblinear*")} == {
        "sumopt/liblinear.so.3",
        "sumopt/liblinear.so.4",
        "sumopt/liblinear.so.5",
        "sumopt/upstream/liblinear.so.4",
        "sumopt/liblinear.so.6",
    }
    assert (prefix / "share/man/man1/sumopt.1").stat().st_size > 1000


def test_cmake(env):
    Path("CMakeLists.txt").write_text(f"""
        cmake_minimum_required(VERSION 3.16)
        project(example C)
        find_package(PkgConfig REQUIRED)
        pkg_check_modules(SUMOPT REQUIRED IMPORTED_TARGET sumopt)
        add_executable(train {EXAMPLES}/train.c)
        target_link_libraries(train PkgConfig::SUMOPT)""")
    run("cmake", "-B", "out", env=env)
    run("cmake", "--build", "out")
    assert run("out/train", env=env).stdout == "class 1\n"


def test_meson_subproject():
    shutil.copytree(ROOT, "subprojects/sumopt", ignore=shutil.ignore_patterns("build*", ".*"))
    Path("meson.build").write_text(f"""project('example', 'c')
        options = ['vectors=false', 'compat=false', 'program=disabled']
        sumopt = dependency('sumopt', fallback: 'sumopt', default_options: options)
        executable('train', '{EXAMPLES}/train.c', dependencies: sumopt)""")
    run("meson", "setup", "out", "--force-fallback-for=sumopt", "--buildtype=plain")
    run("ninja", "-C", "out", "train")
    assert run("out/train").stdout == "class 1\n"
