"""Convergence in H for k = 0, 1, 2, with a flux of degree k and of degree k + 1."""

import common

from mh2m_dolfinx import Flux, Trace

# Fine cells along a coarse edge, by (k, flux degree): the fewest that are stable.
CUTS = {(0, 0): 1, (1, 1): 2, (2, 2): 1, (0, 1): 3, (1, 2): 2, (2, 3): 2}

args = common.arguments(__doc__)
sizes = [4, 8] if args.small else [2, 4, 8, 16, 32]

rows = []
for (k, flux_degree), cuts in CUTS.items():
    for n in sizes:
        square = common.Square(n, cuts, degree=k + 1)
        solution = square.mh2m(Trace(k + 1, 1), Flux(flux_degree, 1))
        rows.append(
            {
                "k": k,
                "flux_degree": flux_degree,
                "n": n,
                "cuts": cuts,
                "H": square.H,
                "unknowns": solution.num_global_dofs,
                "H1_error": solution.error(square.exact, "H1"),
            }
        )
common.add_rates(rows, ["k", "flux_degree"], "H", ["H1"])

picture, panels = common.figure(1, 2, "Refining the coarse mesh, one segment on each edge")
for (k, flux_degree), group in common.series(rows, "k", "flux_degree").items():
    H, errors = common.column(group, "H"), common.column(group, "H1_error")
    axes = panels[flux_degree - k]
    axes.loglog(H, errors, "o-", label=f"k = {k}, h = H/{group[0]['cuts']}".removesuffix("/1"))
    common.slope_guide(axes, H, errors, k + 1)
for axes, degree in zip(panels, ["k", "k + 1"], strict=True):
    axes.set(title=f"Flux of degree {degree}", xlabel="H", ylabel="relative H¹ error")
    axes.set_ylim(panels[0].get_ylim())
    common.size_ticks(axes, sizes)
    axes.legend(loc="lower right")
common.report(args.output, __file__, rows, picture)
