"""The oscillatory coefficient: fields, and profiles along y = 1/2 at equal global sizes."""

import functools
import itertools

import common
import numpy as np

QUADRATURE = 10
# With eight segments, the flux of MH2M* is that of MH2M.
METHODS = [("MHM", 1), ("MH2M", 1), ("MH2M*", 1), ("MHM", 8), ("MH2M", 8)]

args = common.arguments(__doc__)
budgets, cells, pixels = ([60], 48, 32) if args.small else ([1000, 4000], 512, 160)


def largest_mesh(method, segments, budget):
    """The largest n whose global system has at most ``budget`` unknowns."""
    for n in itertools.count(1):
        if method == "MHM":
            unknowns = segments * (3 * n * n + 2 * n) + 2 * n * n
        else:
            unknowns = (n - 1) ** 2 + (segments - 1) * (3 * n * n - 2 * n)
        if unknowns > budget:
            return n - 1


@functools.lru_cache(len(METHODS) * len(budgets))
def solve(method, segments, n, cuts):
    return common.Oscillatory(n, cuts, quadrature=QUADRATURE).solve(method, segments)


def record(case, name, n, cuts, solution):
    # a(u, u), which is the integral of f u for the conforming solutions.
    energy = solution.error(0.0, relative=False) ** 2 if case == "field" else ""
    largest = common.COMM.allreduce(solution.nodal_values().max(initial=0), max)
    rows.append(
        {
            "case": case,
            "method": name,
            "n": n,
            "cuts": cuts,
            "H": 2**0.5 / n,
            "unknowns": solution.num_global_dofs,
            "energy": energy,
            "largest": float(largest),
            "profile_error": common.distance(common.profile(solution), best_profile),
            "profile_rate": "",
        }
    )


# The paper's reference, P1 on 128 x 128 squares, is 2 % off. Errors are taken against P3.
paper = common.Oscillatory(16, 8, quadrature=QUADRATURE).fine()
best = paper if args.small else common.Oscillatory(32, 8, 3, QUADRATURE).fine()
best_profile, best_name = common.profile(best), "FEM P1" if args.small else "FEM P3"
shown = solve("MH2M", 2, 31, 4)
rows = []
record("field", "FEM P1", 16, 8, paper)
if not args.small:
    record("field", best_name, 32, 8, best)
record("field", common.label("MH2M", 2), 31, 4, shown)

picture, panels = common.figure(2, 3, "The oscillatory coefficient, ε = 1/14")
ticks = (np.arange(pixels) + 0.5) / pixels
points = np.column_stack([grid.ravel() for grid in np.meshgrid(ticks, ticks)])
fields = {"FEM P1, h = √2/128": paper, "MH²M-2, H = √2/31, h = H/4": shown}
for axes, (title, solution) in zip(panels[:, 0], fields.items(), strict=True):
    values = solution.eval(points).reshape(pixels, pixels)
    bands = axes.contourf(ticks, ticks, values, np.linspace(0, 0.018, 19), extend="both")
    axes.set(title=title, xlabel="x", ylabel="y", aspect="equal")
    picture.colorbar(bands).ax.set_title("u")

for case, pair in zip(["coarse h", "fine h"], panels[:, 1:], strict=True):
    for axes in pair:
        axes.plot(common.PROFILE_X, best_profile, color="black", label=best_name)
    for (method, segments), budget in itertools.product(METHODS, budgets):
        n, name = largest_mesh(method, segments, budget), common.label(method, segments)
        # Eight flux segments are unstable on the paper's h = H/4 and H/8, so they get H/16.
        coarse_cuts = 16 if segments == 8 or method == "MH2M*" else 4
        cuts = coarse_cuts if case == "coarse h" else common.resolving_cuts(n, cells)
        solution = solve(method, segments, n, cuts)
        record(case, name, n, cuts, solution)
        if budget == budgets[0]:
            text = f"{name}: n = {n}, h = H/{cuts}, N = {solution.num_global_dofs}"
            values, color = common.profile(solution), common.COLORS[method]
            pair[int(segments > 1)].plot(common.PROFILE_X, values, color=color, lw=1, label=text)
    for axes, faces in zip(pair, ["One segment", "Eight segments"], strict=True):
        axes.set(title=f"{faces}, {case}", xlabel="x", ylabel="u(x, 1/2)", ylim=(-0.001, 0.021))
        axes.legend(loc="lower center", fontsize=9)

compared = [row for row in rows if row["case"] != "field"]
common.add_rates(compared, ["case", "method"], "H", ["profile"])
common.report(args.output, __file__, rows, picture)
