"""Adds to an unpacked wheel the licence of every library that it bundles, and of every header that
was compiled into libsumopt. The texts are those of the Debian packages that hold the files.

    add_licences.py BUILD_FOLDER UNPACKED_WHEEL
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

# The headers of the platform describe what the user's own system provides.
PLATFORM = {"glibc", "linux"}


def output_of(*words: str | Path) -> str:
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout


def bundled_libraries(build: Path, wheel: Path) -> dict[str, Path]:
    """Each one's name in the wheel, where auditwheel has added a hash, and its original."""
    loaded = re.findall(r"=> (/\S+)", output_of("ldd", build / "libsumopt.so"))
    originals = {Path(file).resolve().name: Path(file).resolve() for file in loaded}
    return {
        copy.name: originals[re.sub(r"-[0-9a-f]{8}(?=\.)", "", copy.name)]
        for copy in wheel.glob("*.libs/*")
    }


def included_headers(build: Path) -> set[Path]:
    """The system's, as the compiler listed them for the objects of libsumopt."""
    library = (build / "libsumopt.so").resolve().name
    commands = output_of("ninja", "-C", build, "-t", "commands", library)
    objects = set(re.findall(r" -o (\S+\.o) ", commands))
    listed = output_of("ninja", "-C", build, "-t", "deps", *objects)
    return {Path(file).resolve() for file in set(re.findall(r"^ +(/\S+)$", listed, re.MULTILINE))}


def packages_of(files: set[Path]) -> dict[Path, str]:
    # dpkg knows some files by their names from before /lib moved into /usr.
    patterns = [f"*{str(file).removeprefix('/usr')}" for file in files]
    owners = re.findall(r"^([^\s,]+).*: (/.+)$", output_of("dpkg-query", "-S", *patterns), re.M)
    return {Path(file).resolve(): package for package, file in owners}


def copy_licence(package: str, target: Path) -> None:
    """With the well-known licences that Debian's text only refers to."""
    text = Path("/usr/share/doc", package.partition(":")[0], "copyright").read_text()
    target.write_text(text)
    for common in set(re.findall(r"/usr/share/common-licenses/[\w.-]*\w", text)):
        shutil.copyfile(common, target.with_name(Path(common).name))


def add_licences(build: Path, wheel: Path) -> None:
    (information,) = wheel.glob("*.dist-info")
    folder = information / "licenses"
    folder.mkdir(exist_ok=True)
    libraries, headers = bundled_libraries(build, wheel), included_headers(build)
    packages = packages_of({*libraries.values(), *headers})
    parts = {name: packages[file] for name, file in libraries.items()}
    parts |= {f"headers of {packages[file].partition(':')[0]}": packages[file] for file in headers}
    with open(folder / "BUNDLED", "w") as index:
        for name, package in sorted(parts.items()):
            source = output_of("dpkg-query", "-W", "-f", "${source:Package}", package)
            if source not in PLATFORM:
                copy_licence(package, folder / source)
                print(f"{name}: {source}", file=index)


if __name__ == "__main__":
    if shutil.which("dpkg-query"):
        add_licences(*map(Path, sys.argv[1:]))
    else:
        print("Without dpkg the wheel lacks others' licences: do not pass it on.", file=sys.stderr)
