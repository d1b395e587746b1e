"""homogenize_image and upscale on the electrode and on SPE10, beside a 7-point scheme.

Usage: images.py TURNS [pores] [whole] [blocks]. Each side runs in a process of its own.
"""

import importlib.util
import sys
import time

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

import numpy as np
from peers import AVAILABLE, Stopwatch, energy, solver, take_turns
from petsc4py import PETSc
from problems import DATA, spe10
from scipy import ndimage, sparse
from sides import stage_seconds
from workers import Worker, peak_megabytes, serve

from mh2m_dolfinx import homogenize_image, read_image, upscale

ELECTRODE = DATA / "images" / "electrode.tiff"
PORES = {0: 1.0, 85: 0.0, 170: 0.0}
MULTIGRID = [name for name in AVAILABLE if "Boomer" in name] or ["GAMG"]


def electrode(edge):
    return read_image(ELECTRODE).values[:edge, :edge, :edge].copy()


def timed(function):
    before = stage_seconds()
    start = time.perf_counter()
    result = function()
    seconds = time.perf_counter() - start
    stages = (f"{s} {t - before[s]:.2f}" for s, t in stage_seconds().items() if t > before[s])
    return result, {"seconds": seconds, "details": ", ".join(stages), "peak": peak_megabytes()}


class Ours:
    """A tiny problem goes first, so that no time is spent on compiling."""

    def pores(self, edge, options):
        homogenize_image(electrode(12), phases=PORES)
        labels = electrode(edge)
        found, figures = timed(lambda: homogenize_image(labels, phases=PORES, **options))
        bounds = [found.lower_bound.diagonal().tolist(), found.upper_bound.diagonal().tolist()]
        return figures | {"bounds": bounds}

    def blocks(self):
        medium = spe10()
        upscale(medium.permeability[:, :4, :4, :4], (2, 2, 2))
        return timed(lambda: upscale(medium, (10, 10, 5)))[1]


def seven_point(is_pore, axis):
    """The matrix and the load of a unit drop along an axis, on the pores that lead through."""
    clusters, _ = ndimage.label(is_pore)
    through = np.intersect1d(clusters.take(0, axis), clusters.take(-1, axis))
    is_kept = np.isin(clusters, through[through > 0])
    count = np.count_nonzero(is_kept)
    numbers = np.full(is_pore.shape, -1, np.int32)
    numbers[is_kept] = np.arange(count)
    rows, columns = [], []
    for along in range(3):
        turned = np.moveaxis(numbers, along, 0)
        is_open = (turned[:-1] >= 0) & (turned[1:] >= 0)
        rows += [turned[:-1][is_open], turned[1:][is_open]]
        columns += rows[:-3:-1]
    rows, columns = np.concatenate(rows), np.concatenate(columns)
    # The ends lie half a voxel away.
    inlet, outlet = (
        2.0 * np.bincount(end[end >= 0], minlength=count)
        for end in (numbers.take(0, axis), numbers.take(-1, axis))
    )
    diagonal = np.bincount(rows, minlength=count) + inlet + outlet
    A = sparse.diags_array(diagonal) - sparse.csr_array((np.ones(len(rows)), (rows, columns)))
    A = A.tocsr()
    matrix = PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix, PETSc.Vec().createWithArray(inlet)


class Plain:
    def prepare(self, edge):
        """The exact conductivities of the scheme."""
        self.is_pore = electrode(edge) == 0
        self.exact, self.rates = [], []
        for axis in range(3):
            A, b = seven_point(self.is_pore, axis)
            ksp = solver(A, AVAILABLE[MULTIGRID[0]] | {"ksp_rtol": 1e-9})
            self.exact.append(b.duplicate())
            ksp.solve(b, self.exact[-1])
            self.rates.append(b.sum() - energy(A, self.exact[-1]) ** 2)
            ksp.destroy()
            A.destroy()
        return [rate / edge for rate in self.rates], peak_megabytes()

    def seconds(self, peer, error, limit):
        """Clusters, matrices, set-ups, and the steps to that relative error in each value."""
        watch = Stopwatch(limit)
        for axis, (exact, rate) in enumerate(zip(self.exact, self.rates, strict=True)):
            A, b = seven_point(self.is_pore, axis)
            ksp = watch.solver(A, peer)
            watch.solve(ksp, b, b.duplicate(), exact, (error * rate) ** 0.5)
            ksp.destroy()
            A.destroy()
        return watch.seconds

    def taufactor(self):
        """With its defaults, on one thread. It solves along its first axis."""
        import taufactor

        start = time.perf_counter()
        values = []
        for axis in range(3):
            turned = np.ascontiguousarray(np.moveaxis(self.is_pore, axis, 0), np.uint8)
            own = taufactor.Solver(turned, device="cpu")
            own.solve(verbose=False)
            values.append(float(np.ravel(own.D_eff)[0]))
        return values, time.perf_counter() - start


def listed(values):
    return ", ".join(f"{value:.4f}" for value in values)


def pores(turns, edge=128):
    command = sys.executable, __file__, "serve"
    with Worker(*command, "Ours") as frugal:
        low = frugal.call("pores", edge, {"low_memory": True})
    with Worker(*command, "Plain") as plain, Worker(*command, "Ours") as ours:
        values, peak = plain.call("prepare", edge)
        first = ours.call("pores", edge, {})
        exact = ours.call("pores", edge, {"rtol": 1e-4})["bounds"]
        error = np.abs(np.divide(first["bounds"], exact) - 1).max()
        best, times = take_turns(
            turns,
            lambda: ours.call("pores", edge, {}),
            lambda peer, limit: plain.call("seconds", peer, error, limit),
            MULTIGRID,
        )
        print(f"Pores of {edge}³ voxels, to an error of {error:.1e}: {best['details']}")
        print(f"    Lower bounds {listed(exact[0])}; upper bounds {listed(exact[1])}")
        print(f"    7-point scheme {listed(values)}, with {peak:,.0f} MB")
        if importlib.util.find_spec("taufactor"):
            values, seconds = plain.call("taufactor")
            print(f"    taufactor {listed(values)}, in {seconds:.3g} s")
    winner = min(times, key=times.get)
    ratio = f"{best['seconds'] / times[winner]:#.2g} times the {times[winner]:.3g} s of {winner}"
    title = f"{edge}³ voxels of pores"
    return [
        line(title, best | {"peak": first["peak"]}, edge**3, ratio),
        line("The same with `--low-memory`", low, edge**3),
    ]


def whole(turns):
    with Worker(sys.executable, __file__, "serve", "Ours") as ours:
        run = ours.call("pores", 256, {"low_memory": True})
    return [line("All 256³ voxels, with `--low-memory`", run, 256**3)]


def blocks(turns):
    with Worker(sys.executable, __file__, "serve", "Ours") as ours:
        best = min((ours.call("blocks") for _ in range(turns)), key=lambda run: run["seconds"])
    print(f"SPE10 in blocks: {best['details']}")
    return [line("All of SPE10 in blocks of 10 × 10 × 5", best, 60 * 220 * 85)]


def line(title, run, num_voxels, remark=None):
    seconds = f"{run['seconds']:.3g} s" + (f", {remark}" if remark else "")
    return f"| {title} | {seconds} | {run['peak']:,.0f} | {2**20 * run['peak'] / num_voxels:,.0f} |"


if __name__ == "__main__":
    first, *names = sys.argv[1:]
    if first == "serve":
        serve({"Ours": Ours, "Plain": Plain}[names[0]]())
    else:
        studies = {study.__name__: study for study in (pores, whole, blocks)}
        lines = [row for name in names or studies for row in studies[name](int(first))]
        header = "| Case | Both bounds along three axes | Peak MB | Bytes a voxel |"
        print("", header, "|---" * 4 + "|", *lines, "", sep="\n", flush=True)
