"""Error against global unknowns for FEM, MsFEM, MHM and MH²M, on the smooth problem."""

import common

METHODS = [("FEM", 1), ("MsFEM", 1), ("MHM", 1), ("MHM", 2), ("MH2M", 1), ("MH2M", 2)]
FIXED_N = 4

args = common.arguments(__doc__)
sizes, cuts = ([4, 8], 4) if args.small else ([2, 4, 8, 16, 32], 16)
segments, fixed_cuts = ([1, 2], 16) if args.small else ([1, 2, 4, 8], 128)


def measure(refined, method, count, n, cuts):
    square = common.Square(n, 1 if method == "FEM" else cuts)
    solution = square.fine() if method == "FEM" else square.solve(method, count)
    return {
        "refined": refined,
        "method": common.label(method, count if refined == "mesh" else None),
        "n": n,
        "segments": count,
        "H_face": square.H / count,
        "unknowns": solution.num_global_dofs,
        "H1_error": solution.error(square.exact, "H1"),
    }


by_mesh = {pair: [measure("mesh", *pair, n, cuts) for n in sizes] for pair in METHODS}
by_faces = {
    method: [measure("faces", method, count, FIXED_N, fixed_cuts) for count in segments]
    for method in ["MH2M", "MHM"]
}
rows = [row for group in [*by_mesh.values(), *by_faces.values()] for row in group]
common.add_rates(rows, ["refined", "method"], "H_face", ["H1"])

picture, (left, right) = common.figure(1, 2, "Error against global unknowns")
for (method, count), group in by_mesh.items():
    style = {"FEM": "+", "MsFEM": "s"}.get(method, "o-" if count == 1 else "^--")
    points = common.column(group, "unknowns"), common.column(group, "H1_error")
    color = common.COLORS[method]
    left.loglog(*points, style, color=color, fillstyle="none", label=group[0]["method"])
left.set(title=f"Refining the coarse mesh, h = H/{cuts}", xlabel="global unknowns")
for (method, group), shift in zip(by_faces.items(), [(-14, 6), (14, -14)], strict=True):
    points = common.column(group, "H_face"), common.column(group, "H1_error")
    color = common.COLORS[method]
    right.loglog(*points, "o-", color=color, fillstyle="none", label=group[0]["method"])
    for row, point in zip(group, zip(*points, strict=True), strict=True):
        where = {"xytext": shift, "textcoords": "offset points", "ha": "center"}
        right.annotate(row["unknowns"], point, color=color, **where)
right.set_title(f"Refining the faces, H = √2/{FIXED_N}, h = H/{fixed_cuts}")
right.set_xlabel(r"$H_\Gamma = H_\Lambda$ (numbers: global unknowns)")
right.margins(0.12)
common.size_ticks(right, [FIXED_N * count for count in segments])
for axes in (left, right):
    axes.set_ylabel("relative H¹ error")
    axes.legend()
common.report(args.output, __file__, rows, picture)
