"""Refining a P1 trace on a fixed coarse mesh, with a much finer flux and submesh."""

import common

from mh2m_dolfinx import Flux, Trace

args = common.arguments(__doc__)
# Cuts by local degree. P2 is a control: it shows the trace's error without the submesh's.
if args.small:
    n, segments, flux, cuts = 2, [2, 4], Flux(0, 16), {1: 128}
else:
    n, segments, flux, cuts = 4, [2, 4, 8, 16], Flux(0, 64), {1: 384, 2: 128}

rows = []
for degree in cuts:
    square = common.Square(n, cuts[degree], degree)
    for count in segments:
        solution = square.mh2m(Trace(1, count), flux)
        rows.append(
            {
                "local_degree": degree,
                "cuts": cuts[degree],
                "segments": count,
                "H_trace": square.H / count,
                "unknowns": solution.num_global_dofs,
                "H1_error": solution.error(square.exact, "H1"),
                "L2_error": solution.error(square.exact, "L2"),
            }
        )
common.add_rates(rows, ["local_degree"], "H_trace", ["H1", "L2"])

title = f"Refining the trace, with H = √2/{n} and {flux.segments} flux segments on each edge"
picture, panels = common.figure(1, 2, title)
for axes, norm, name, order in zip(panels, ["H1", "L2"], ["H¹", "L²"], [1.5, 2.5], strict=True):
    for (degree,), group in common.series(rows, "local_degree").items():
        sizes, errors = common.column(group, "H_trace"), common.column(group, f"{norm}_error")
        style = "o-" if degree == 1 else "x--"
        axes.loglog(sizes, errors, style, label=f"P{degree} inside, h = H/{cuts[degree]}")
    common.slope_guide(axes, sizes, errors, order)
    common.size_ticks(axes, [n * count for count in segments])
    axes.set(xlabel=r"$H_\Gamma$", ylabel=f"relative {name} error")
    axes.legend()
common.report(args.output, __file__, rows, picture)
