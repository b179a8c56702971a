"""What the compiler says of the CUDA kernels, what a run on a card leaves to the host, and how fast
real cards are, where there are any.

It needs NVRTC 13, nvdisasm and the CUDA harness of the tests, but no card.

    python benchmarks/gpu.py
"""

import re
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
from cuda.pathfinder import find_nvidia_binary_utility

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from cuda_harness import fixtures, nvrtc, standin
from scenes import SCMOS

from napari_psfit.compute.cuda.card import Card
from napari_psfit.find.cuda.crowd import crowd_source
from napari_psfit.find.scene.psf import Traits
from napari_psfit.fit.cpu.hybrid_swarm import ITERATIONS
from napari_psfit.fit.cuda import groups, hybrid
from napari_psfit.fit.cuda.classic import classic_source
from napari_psfit.fit.devices import open_devices
from napari_psfit.fit.hybrid import HYBRID_COLUMNS
from napari_psfit.fit.selfcheck import known_pairs, known_psf, known_spots
from napari_psfit.pipeline.job import Job
from napari_psfit.pipeline.reader import Reader
from napari_psfit.pipeline.scenes import Scenes
from napari_psfit.settings import Settings
from napari_psfit.simulate import random_spots, simulate_movie
from napari_psfit.simulate.recordings import record_scene

BOX = 11
KERNELS = {
    "hybrid": (hybrid.hybrid_source(BOX), hybrid.THREADS),
    "crowds, Gaussian": (crowd_source(Traits().gaussian()), groups.TEAM),
    "crowds, measured": (crowd_source(known_psf()), groups.TEAM),
    "ROIs, measured": (groups.groups_source(known_psf()), groups.TEAM),
    "classic": (classic_source(BOX, 256), 256),
}
# For a multiprocessor: most warps, most blocks, kB of shared memory, kB of it reserved a block.
LIMITS = {
    61: (64, 32, 96, 0),
    75: (32, 16, 64, 0),
    86: (48, 16, 100, 1),
    90: (64, 32, 228, 1),
    120: (48, 24, 100, 1),
}
# The card of the projection, which is no particular product.
MULTIPROCESSORS, GIGAHERTZ, ISSUE_RATE, BUS_GIGABYTES = 30, 1.5, 2, 12


def round_up(value, step):
    return -(-value // step) * step


def occupancy(figures, threads, sm):
    """The part of a multiprocessor's warps that can be resident at once."""
    most_warps, most_blocks, shared, reserved = LIMITS[sm]
    warps = threads // 32
    by_registers = 4 * (16_384 // round_up(32 * figures.registers, 256)) // warps
    by_shared = 1024 * shared // round_up(figures.shared_bytes + 1024 * reserved, 256)
    return warps * min(most_warps // warps, most_blocks, by_registers, by_shared) / most_warps


def show_compiler_figures():
    print(f"Compiler figures at box {BOX}, NVRTC {nvrtc.version(13)} (sm_61: {nvrtc.version(12)})")
    print("\n| Kernel | Target | Registers | Shared bytes | Spilled bytes | Occupancy |")
    print("|---|---|---|---|---|---|")
    for name, (source, threads) in KERNELS.items():
        for sm in LIMITS:
            kernels = nvrtc.compile_source(source, 12 if sm < 75 else 13, sm).kernels.values()
            made = max(kernels, key=lambda kernel: kernel.registers)
            print(
                f"| {name} | sm_{sm} | {made.registers} | {made.shared_bytes:,} "
                f"| {made.spilled_bytes} | {occupancy(made, threads, sm):.0%} |"
            )


def simulated_counts():
    """Fisher steps a warp, and bytes to and from the card a fit, counted in the harness."""

    def report_steps(source):
        for old, new in [
            ("bool active = true;", "bool active = true; float taken = 0;"),
            ("sums = fisher_sums(", "taken += 1; sums = fisher_sums("),
            ("team_sum(sums.chi2)", "taken * (PIXELS - FREE)"),
        ]:
            assert old in source or "fit_hybrid" not in source
            source = source.replace(old, new)
        return source

    batch, card = known_spots(2000, BOX), standin.FakeCard()
    machine = standin.Machine([card])
    machine.edit_source = report_steps
    with pytest.MonkeyPatch.context() as patch:
        fixtures.install(patch, machine, self_check=False)
        with open_devices("cuda") as devices:
            steps = devices.run(batch)[:, HYBRID_COLUMNS.index("chi2")].mean()
    return float(steps), card.uploaded / len(batch), card.downloaded / len(batch)


def machine_code(source):
    """The names of the kernel's sm_86 instructions, and its loops as slices of them."""
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder) / "kernel.cubin"
        cubin.write_bytes(nvrtc.compile_source(source, 13, 86).cubin)
        text = subprocess.check_output([find_nvidia_binary_utility("nvdisasm"), "-c", cubin])
    names, labels, loops = [], {}, []
    for line in text.decode().splitlines():
        if line.startswith(".L_") and line.endswith(":"):
            labels[line[:-1]] = len(names)
        elif match := re.match(r"\s+/\*\w+\*/\s+(?:@\S+\s+)?(\w+)(?:.*`\((.*)\))?", line):
            names.append(match[1])
            if match[1] == "BRA" and labels.get(match[2], len(names)) < len(names) - 1:
                loops.append(slice(labels[match[2]], len(names)))
    return np.array(names), sorted(loops, key=lambda loop: loop.start)


def warp_instructions(steps):
    """What one warp issues: each instruction times its loops' rounds, with every branch taken."""
    names, loops = machine_code(KERNELS["hybrid"][0])
    rounds = np.ones(len(names))
    large = [loop for loop in loops if loop.stop - loop.start > 100]
    for loop, count in zip(large, (ITERATIONS + 1, steps, -(-BOX // hybrid.TEAM)), strict=True):
        rounds[loop] *= count
    for loop in loops:
        loads = np.sum(names[loop] == "LDG")
        if loop not in large and loads:  # over the pixels, perhaps partly unrolled
            rounds[loop] *= -(-(BOX**2) // hybrid.TEAM) / loads
    return rounds.sum()


def show_projection():
    steps, up, down = simulated_counts()
    each = warp_instructions(steps) * hybrid.TEAM / 32
    computing = MULTIPROCESSORS * GIGAHERTZ * 1e3 * ISSUE_RATE / each
    print(f"\n| One hybrid fit, box {BOX}, 1,000 photons on 10 | |\n|---|---|")
    print(f"| Fisher steps until a warp's four fits have ended | {steps:.1f} |")
    print(f"| Warp instructions (sm_86) | {each:,.0f} |")
    print(f"| Bytes to the card / back | {up:.0f} / {down:.0f} |")
    print(
        f"| Projection, arithmetic: {MULTIPROCESSORS} multiprocessors × {GIGAHERTZ} GHz × "
        f"{ISSUE_RATE} instructions a cycle / {each:,.0f} | {computing:.0f} million fits/s |"
    )
    print(
        f"| Projection, bus: {BUS_GIGABYTES} GB/s / {up:.0f} bytes "
        f"| {BUS_GIGABYTES * 1e3 / up:.0f} million fits/s |"
    )


def sparse_movie():
    shape = (128, 256, 256)
    return simulate_movie(random_spots(shape, 60, margin=4), shape)


REPEATS = 5
BLOCKS = {
    "Sparse, 60 spots a frame": (sparse_movie, {}),
    "Sparse, in a cell": (lambda: record_scene(shape=(128, 128, 128), cell=200).movie, {}),
    "Dense, 2 / µm²": (lambda: record_scene(shape=(64, 64, 64), per_um2=2).movie, {}),
    "Linked, 0.5 / µm²": (
        lambda: record_scene(shape=(64, 64, 64), per_um2=0.5).movie,
        {"link_frames": True},
    ),
}


def seconds_of_block(movie, survey, settings):
    """The process's CPU time for the whole movie as one block, with its background yet to learn."""
    readers = [
        replace(Reader.of(a.movie, a.chip, is_temporal=True), traits=a.traits, widest=a.widest)
        for a in survey.scenes.readers
    ]
    job = Job(movie, settings, replace(survey, scenes=Scenes(tuple(readers), survey.scenes.optics)))
    start = time.process_time()
    job.run(job.frames)
    return time.process_time() - start


def counted_and_timed(run):
    """The `FakeCard` after `run` in the harness, and the time that it takes without the kernels.

    For that it runs again with nothing queued, and each wait is given the answer that it had.
    """
    answers, download = [], Card.download_all
    machine = standin.Machine([standin.FakeCard(multiprocessors=MULTIPROCESSORS)])

    def recorded(card, arrays):
        answers.append(download(card, arrays))
        return [*map(np.array, answers[-1])]

    with pytest.MonkeyPatch.context() as patch:
        fixtures.install(patch, machine, self_check=False)
        patch.setattr(Card, "download_all", recorded)
        run()
        counted = replace(machine.cards[0])
        patch.setattr(standin.RawKernel, "__call__", lambda *_: None)
        patch.setattr(standin.ndarray, "set", lambda *_, stream: None)
        patch.setattr(standin, "garbage", cache(np.empty))  # as from CuPy's pools
        patch.setattr(Card, "download_all", lambda *_: [*map(np.array, next(replay))])
        seconds = []
        for _ in range(REPEATS):
            replay = iter(answers)
            seconds.append(run())
    return counted, min(seconds)


def show_hosts_share():
    print("\n| Block | Pixels | CPU path, ms | Host, ms | Share | Launches | Waits | Up | Down |")
    print("|---|---|---|---|---|---|---|---|---|")
    for name, (make, options) in BLOCKS.items():
        movie, settings = make(), Settings(camera=SCMOS, device="cpu", **options)
        run = partial(seconds_of_block, movie, Job(movie, settings).survey)
        on_cpu = min(run(settings) for _ in range(REPEATS))
        card, host = counted_and_timed(partial(run, replace(settings, device="cuda")))
        print(
            f"| {name} | {'×'.join(map(str, movie.shape))} | {1e3 * on_cpu:,.0f} "
            f"| {1e3 * host:.1f} | {host / on_cpu:.1%} | {len(card.launches)} | {card.waits} "
            f"| {card.uploaded / movie.nbytes:.2f} | {card.downloaded / movie.nbytes:.2f} |"
        )
    print("\nUp and down are bytes, over those of the frames.")


def rate(devices, batch):
    devices.run(batch)
    start = time.perf_counter()
    devices.run(batch)
    return len(batch) / (time.perf_counter() - start)


def show_real_cards():
    if fixtures.no_real_card():
        print(f"\nNothing was timed on a card. {fixtures.no_real_card()}.")
        return
    with open_devices("cuda") as devices:
        cards = [name.split()[0] for name in devices.names]
    batches = known_spots(500_000, BOX), known_pairs(100_000)
    print("\n| Measured on | Spots/s | × one thread | Pairs/s | × one thread |")
    print("|---|---|---|---|---|")
    baseline = None
    for device in ["cpu", *cards, *([cards] if len(cards) > 1 else [])]:
        with open_devices(device, threads=1) as devices:
            rates = [rate(devices, batch) for batch in batches]
            baseline = baseline or rates
            cells = (
                f"{new:,.0f} | {new / old:.1f}" for new, old in zip(rates, baseline, strict=True)
            )
            print(f"| {', '.join(devices.names)} | {' | '.join(cells)} |")


if __name__ == "__main__":
    fixtures.no_real_card()  # lets CuPy choose its NVRTC before both are loaded
    show_compiler_figures()
    show_projection()
    show_hosts_share()
    show_real_cards()
