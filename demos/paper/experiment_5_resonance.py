"""Resonance: the error against H at a fixed period of the coefficient."""

import math

import common

METHODS = ["MHM", "MsFEM", "MH2M", "MH2M*"]

args = common.arguments(__doc__)
if args.small:
    sizes, drawn, cells = [7, 14], [7, 14], 112
else:
    sizes = [2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 28, 40]
    drawn, cells = [4, 7, 14, 40], 224

rows, profiles = {method: [] for method in METHODS}, {}
for n in sizes:
    cuts = common.resolving_cuts(n, cells)
    square = common.Oscillatory(n, cuts, quadrature=4)
    # The reference has the same fine cells, so the error is that of the skeleton's spaces.
    fine = square.fine()
    reference = common.profile(fine)
    for method in METHODS:
        solution = square.solve(method)
        profiles[method, n] = common.profile(solution)
        rows[method].append(
            {
                "method": common.label(method, 1),
                "n": n,
                "cuts": cuts,
                "H": square.H,
                "unknowns": solution.num_global_dofs,
                "energy_error": solution.error(fine),
                "profile_error": common.distance(profiles[method, n], reference),
            }
        )
table = [row for group in rows.values() for row in group]
common.add_rates(table, ["method"], "H", ["energy", "profile"])

picture, (top, bottom) = common.figure(2, 2, "Resonance at ε = 1/14")
names = {"energy": "relative energy error", "profile": "relative L² error along y = 1/2"}
for axes, (norm, name) in zip(top, names.items(), strict=True):
    for method, group in rows.items():
        points = common.column(group, "H"), common.column(group, f"{norm}_error")
        axes.loglog(*points, ".-", color=common.COLORS[method], label=group[0]["method"])
    axes.axvline(math.sqrt(common.EPSILON), color="gray", ls="--", label="H = √ε")
    axes.axvline(math.sqrt(2) * common.EPSILON, color="gray", ls=":", label="H = √2 ε")
    common.size_ticks(axes, sorted({sizes[0], *drawn}))
    axes.set(xlabel="H", ylabel=name, yscale="linear", ylim=(0, None))
picture.legend(*top[0].get_legend_handles_labels(), loc="outside right upper")
for axes, method in zip(bottom, ["MHM", "MH2M*"], strict=True):
    axes.plot(common.PROFILE_X, reference, color="black", label="fine FEM")
    for n, color in zip(drawn, ["C4", "C9", "C6", "C8"], strict=False):
        axes.plot(common.PROFILE_X, profiles[method, n], color=color, lw=1, label=f"H = √2/{n}")
    axes.set(title=common.label(method, 1), xlabel="x", ylabel="u(x, 1/2)", ylim=(-0.001, 0.021))
    axes.legend(loc="lower center", ncols=2, fontsize=9)
common.report(args.output, __file__, table, picture)
