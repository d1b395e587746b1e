"""Refining a P1 trace on a fixed coarse mesh, with a much finer flux and submesh."""

import common

from mh2m_dolfinx import Flux, Trace

args = common.arguments(__doc__)
if args.small:
    n, segments, flux, cuts = 2, [2, 4, 8], Flux(0, 32), 128
else:
    n, segments, flux, cuts = 4, [2, 4, 8, 16], Flux(0, 64), 384

square, rows = common.Square(n, cuts), []
for count in segments:
    solution = square.mh2m(Trace(1, count), flux)
    rows.append(
        {
            "segments": count,
            "H_trace": square.H / count,
            "unknowns": solution.num_global_dofs,
            "H1_error": solution.error(square.exact, "H1"),
            "L2_error": solution.error(square.exact, "L2"),
        }
    )
common.add_rates(rows, [], "H_trace", ["H1", "L2"])

title = rf"Refining the trace, with H = √2/{n}, $H_\Lambda$ = H/{flux.segments} and h = H/{cuts}"
picture, panels = common.figure(1, 2, title)
for axes, norm, name, order in zip(panels, ["H1", "L2"], ["H¹", "L²"], [1.5, 2.5], strict=True):
    sizes, errors = common.column(rows, "H_trace"), common.column(rows, f"{norm}_error")
    axes.loglog(sizes, errors, "o-", label="MH²M, P1 trace, P0 flux")
    common.slope_guide(axes, sizes, errors, order)
    common.size_ticks(axes, [n * count for count in segments])
    axes.set(xlabel=r"$H_\Gamma$", ylabel=f"relative {name} error")
    axes.legend()
common.report(args.output, __file__, rows, picture)
