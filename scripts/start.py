"""Install the project into .venv, then run its demo or its tests. Needs only Python 3.11+.

python scripts/start.py demo
python scripts/start.py test [PYTEST ARGUMENTS]
"""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TOOLS = ROOT / ".venv" / ("Scripts" if os.name == "nt" else "bin")

# What Qt and OpenGL need on Debian and Ubuntu, and what stands in for a screen.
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
SCREEN_PACKAGES = ["xauth", "xvfb"]


def run(*command, **options):
    if status := subprocess.run(command, check=False, **options).returncode:
        sys.exit(status)


def install_project(extra):
    if not (TOOLS / ("pip.exe" if os.name == "nt" else "pip")).exists():
        venv.create(TOOLS.parent, with_pip=True)
    print(f"Installing into {TOOLS.parent}. The first time takes a few minutes.", flush=True)
    run(TOOLS / "python", "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}{extra}")


def install_system_packages(packages):
    """Install those that are missing, where apt is the package manager."""
    if not shutil.which("apt-get"):
        return

    def installed(name):
        query = ["dpkg-query", "--show", "--showformat=${db:Status-Status}", name]
        return subprocess.run(query, capture_output=True, text=True).stdout.startswith("installed")

    if missing := [name for name in packages if not installed(name)]:
        print("A window needs these system packages:", *missing, flush=True)
        apt = ["env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
        if os.geteuid() != 0:
            if not shutil.which("sudo"):
                sys.exit("Ask an administrator to install them, then run this again.")
            apt.insert(0, "sudo")
        run(*apt, "update")
        run(*apt, "install", "--yes", *missing)


def main(action="", *arguments):
    if sys.version_info < (3, 11):  # noqa: UP036 (this runs before the requirement is enforced)
        sys.exit("napari-flowct needs Python 3.11 or newer.")
    screen = (
        sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    )
    if action == "demo":
        install_system_packages(WINDOW_PACKAGES if screen else [])
        install_project("[all]" if screen else "")
        run(TOOLS / "flowct", "demo", *arguments)
    elif action == "test":
        install_system_packages(WINDOW_PACKAGES + SCREEN_PACKAGES)
        install_project("[test]")
        command, environment = [TOOLS / "python", "-m", "pytest", *arguments], dict(os.environ)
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
