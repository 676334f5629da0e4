"""Install the project into .venv, then run its demo or tests, or build its manual.

Needs only Python 3.11+.

python scripts/start.py demo
python scripts/start.py docs                         as a site, in the folder site
python scripts/start.py test [PYTEST ARGUMENTS]
python scripts/start.py quick [PYTEST ARGUMENTS]     without the slow tests and the window
python scripts/start.py lowest [PYTEST ARGUMENTS]    with the lowest versions that are declared
"""

import os
import re
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# What Qt and OpenGL need on Debian and Ubuntu, and what the tests need: a screen, and MP4.
WINDOW_PACKAGES = [
    "fonts-dejavu-core",
    "libdbus-1-3",
    "libegl1",
    "libfontconfig1",
    "libgl1",
    "libgl1-mesa-dri",
    "libglib2.0-bin",
    "libxcb-cursor0",
    "libxcb-icccm4",
    "libxcb-keysyms1",
    "libxcb-shape0",
    "libxkbcommon-x11-0",
]
TEST_PACKAGES = ["ffmpeg", "xauth", "xvfb"]
# A worker takes up to about 2 GB.
PYTEST = ["-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=loadgroup"]


def run(*command, **options):
    if status := subprocess.run(command, check=False, **options).returncode:
        sys.exit(status)


def lowest_versions():
    import tomllib  # an older Python must get as far as its message

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    bounded = [line for group in groups for line in group if ">=" in line]
    return [re.sub(r">=([\d.]+)[^;]*", r"==\1", line) for line in bounded]


def install_project(name, extra, *pins):
    """Give the folder of the environment's programs."""
    tools = ROOT / name / ("Scripts" if os.name == "nt" else "bin")
    if not (tools / ("pip.exe" if os.name == "nt" else "pip")).exists():
        venv.create(tools.parent, with_pip=True)
    print(f"Installing into {tools.parent}. The first time takes a few minutes.", flush=True)
    run(tools / "python", "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}{extra}", *pins)
    return tools


def install_system_packages(packages):
    """Install those that are missing, where apt is the package manager."""
    if not shutil.which("apt-get"):
        return

    def installed(name):
        query = ["dpkg-query", "--show", "--showformat=${db:Status-Status}", name]
        return subprocess.run(query, capture_output=True, text=True).stdout.startswith("installed")

    if missing := [name for name in packages if not installed(name)]:
        print("These system packages are needed:", *missing, flush=True)
        apt = ["env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
        if os.geteuid() != 0:
            if not shutil.which("sudo"):
                sys.exit("Ask an administrator to install them, then run this again.")
            apt.insert(0, "sudo")
        run(*apt, "update")
        run(*apt, "install", "--yes", *missing)


def build_site(python: Path) -> None:
    """From scratch, since Sphinx does not warn again of a page that it has kept."""
    site = ROOT / "site"
    shutil.rmtree(site, ignore_errors=True)
    run(python, "-m", "sphinx", "--quiet", "--fail-on-warning", ROOT / "docs", site)
    print(f"Open {site / 'index.html'}")


def main(action="", *arguments):
    if sys.version_info < (3, 11):  # noqa: UP036 (this runs before the requirement is enforced)
        sys.exit("napari-flowct needs Python 3.11 or newer.")
    screen = (
        sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    )
    if action == "demo":
        install_system_packages(WINDOW_PACKAGES if screen else [])
        tools = install_project(".venv", "[all]" if screen else "")
        run(tools / "flowct", "demo", *arguments)
    elif action == "docs":
        build_site(install_project(".venv", "[docs]") / "python")
    elif action == "quick":
        python = install_project(".venv", "[test]") / "python"
        run(python, *PYTEST, "-m", "not slow", *arguments, cwd=ROOT)
    elif action in ("test", "lowest"):
        install_system_packages(WINDOW_PACKAGES + TEST_PACKAGES)
        environment = dict(os.environ)
        if action == "lowest":
            tools = install_project(".venv-lowest", "[test]", *lowest_versions())
            environment["NUMBA_CACHE_DIR"] = str(tools.parent / "kernels")
        else:
            tools = install_project(".venv", "[test]")
        command = [tools / "python", *PYTEST, *arguments]
        if sys.platform == "linux" and shutil.which("xvfb-run"):
            command = ["xvfb-run", "-a", "-s", "-screen 0 1400x900x24", *command]
            for name in "QT_QPA_PLATFORM", "WAYLAND_DISPLAY":
                environment.pop(name, None)
        elif not screen:
            sys.exit("The tests open a window. Install Xvfb (xvfb-run), then run this again.")
        run(*command, cwd=ROOT, env=environment)
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])
