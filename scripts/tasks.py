"""What the scripts beside this file do, on every system: `python scripts/tasks.py TASK [...]`.

Each task makes a virtual environment in the checkout, or brings it up to date, and runs in it.
This file needs only the standard library.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DEVELOPMENT = (".venv", "--editable", ".[all,cluster]", "--group", "dev")

# Debian's names: for the tests marked cuda and hip, and for Qt and OpenGL to open a window.
COMPILERS = "g++ hipcc libamdhip64-dev rocm-device-libs"
# For the test of a recipe's page.
BROWSER = "" if shutil.which("chromium") or shutil.which("google-chrome") else "chromium"
WINDOW_PACKAGES = """
    fonts-dejavu-core libdbus-1-3 libegl1 libfontconfig1 libgl1 libgl1-mesa-dri libglib2.0-0
    libglx-mesa0 libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0
    libxcb-render-util0 libxcb-shape0 libxcb-xfixes0 libxcb-xinerama0 libxkbcommon-x11-0
"""


def demo(*arguments):
    if has_screen() and not install_packages(WINDOW_PACKAGES):
        tell("Trying without them.")
    run(environment(".venv", "--editable", ".[all]"), "-m", "napari_psfit", "demo", *arguments)


def test(*arguments):
    screen = need_screen(f"{COMPILERS} {BROWSER}")
    python = environment(*DEVELOPMENT)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the test processes already fill the cores
    arguments = arguments or ("--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile")
    run(python, "-m", "compileall", "-q", ROOT / "src")  # for the processes that the tests start
    run(*screen, python, "-m", "pytest", *arguments, cwd=ROOT)


def packages():
    need_screen(f"{COMPILERS} {BROWSER}")


def lint():
    programs = environment(*DEVELOPMENT).parent
    for line in ("ruff check .", "ruff format --check .", "mypy", "lint-imports --no-cache"):
        name, *arguments = line.split()
        run(programs / name, *arguments, cwd=ROOT)


def manual(*arguments):
    run(environment(*DEVELOPMENT), "-m", "mkdocs", *(arguments or ["build"]), cwd=ROOT)


def pictures(*names):
    screen, python = need_screen(), environment(*DEVELOPMENT)
    run(*screen, python, ROOT / "scripts" / "screenshots.py", *names)
    if not names:
        run(python, ROOT / "scripts" / "figures.py")


def benchmark(name="speed", *arguments):
    python = environment(".venv-benchmarks", "--editable", ".", "--group", "benchmarks")
    run(python, ROOT / "benchmarks" / f"{name}.py", *arguments)


def check_install(*ways):
    screen, dist = need_screen(), ROOT / "dist"
    trial = ROOT / "scripts" / "try_install.py"
    with tempfile.TemporaryDirectory() as folder:
        builder = new_environment(Path(folder) / "builder")
        run(builder, "-m", "pip", "install", "--quiet", "--upgrade", "pip", "build")
        shutil.rmtree(dist, ignore_errors=True)
        run(builder, "-m", "build", "--outdir", dist, ROOT, stdout=subprocess.DEVNULL)
        (wheel,), (sdist,) = dist.glob("*.whl"), dist.glob("*.tar.gz")
        wanted = {
            "wheel": [f"{wheel}[all]"],
            "sdist": [f"{sdist}[all]"],
            "git": [f"napari-psfit[all] @ git+{ROOT.as_uri()}"],
            "manager": ["napari[pyqt6]", "napari-plugin-manager"],
        }
        if unknown := set(ways) - set(wanted):
            sys.exit(f"There is no way {min(unknown)!r} to install: name {', '.join(wanted)}.")
        for way in ways or wanted:
            tell(f"== {way}")
            place = Path(folder) / way
            python = new_environment(place)
            run(builder, "-m", "pip", "--python", python, "install", "--quiet", *wanted[way])
            if way == "manager":
                run(*screen, python, trial, wheel, cwd=folder)
            run(python.with_name("psfit"), "demo", "-o", place / "demo", cwd=folder)
            run(*screen, python, trial, cwd=folder)  # which finds the plugin as napari does
            shutil.rmtree(place)
    print("Every install works.")


def tell(words):
    print(words, file=sys.stderr, flush=True)


def run(*command, **options):
    """End this process too if `command` fails. Ctrl-C is left to the command."""
    process = subprocess.Popen([str(word) for word in command], **options)
    while process.returncode is None:
        try:
            process.wait()
        except KeyboardInterrupt:
            continue
    if status := process.returncode:
        sys.exit(128 - status if status < 0 else status)


def python_in(folder):
    return folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def new_environment(folder):
    if subprocess.call([sys.executable, "-m", "venv", str(folder)]):
        shutil.rmtree(folder, ignore_errors=True)
        sys.exit(f"Python could not make the environment {folder}.")
    return python_in(folder)


def environment(name, *pip_arguments):
    """The Python of the environment `name`, which is installed and activated."""
    folder = ROOT / name
    python = python_in(folder) if (folder / "pyvenv.cfg").exists() else new_environment(folder)
    os.environ["VIRTUAL_ENV"] = str(folder)
    os.environ["PATH"] = os.pathsep.join([str(python.parent), os.environ.get("PATH", "")])
    record = folder / "installed"
    done = record.read_text("utf-8").splitlines() if record.exists() else []
    wanted = f"{ROOT} {pip_arguments} {zlib.crc32((ROOT / 'pyproject.toml').read_bytes())}"
    if wanted not in done:
        tell(f"Installing into {folder}, which takes a few minutes the first time.")
        run(python, "-m", "pip", "install", "--quiet", "pip>=25.1")  # for --group
        run(python, "-m", "pip", "install", "--quiet", *pip_arguments, cwd=ROOT)
        record.write_text("\n".join([*done, wanted, ""]), "utf-8")
    return python


def has_screen():
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


def need_screen(more_packages=""):
    """The start of a command that opens windows: on a virtual screen if there is no other."""
    if not install_packages(
        more_packages + WINDOW_PACKAGES + ("" if has_screen() else "xauth xvfb")
    ):
        sys.exit(1)
    virtual = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1600x1000x24"]
    return [] if has_screen() else virtual


def install_packages(names):
    """Install the missing Debian packages when root, and else name them. True if all are there."""

    def is_installed(name):
        query = ["dpkg-query", "-W", "-f", "${Status}", name, f"{name}t64"]
        return b"ok installed" in subprocess.run(query, capture_output=True).stdout

    if not shutil.which("dpkg-query"):
        return True
    missing = [name for name in names.split() if not is_installed(name)]
    if not missing:
        return True
    if os.geteuid():
        tell(f"System packages are missing. Run: sudo apt-get install {' '.join(missing)}")
        return False
    install = ["apt-get", "install", "-qq", "-y", "--no-install-recommends", *missing]
    unasked = {**os.environ, "DEBIAN_FRONTEND": "noninteractive"}
    return not subprocess.call(["apt-get", "update", "-qq"]) and not subprocess.call(
        install, env=unasked
    )


if __name__ == "__main__":
    tasks = (demo, test, packages, lint, manual, pictures, benchmark, check_install)
    by_name = {task.__name__.replace("_", "-"): task for task in tasks}
    if len(sys.argv) < 2 or sys.argv[1] not in by_name:
        sys.exit(f"Name a task: {', '.join(by_name)}.")
    by_name[sys.argv[1]](*sys.argv[2:])
