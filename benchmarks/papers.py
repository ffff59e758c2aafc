"""The experiments of the four papers. The published figures are quoted from their tables."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from warnings import simplefilter

import matplotlib.pyplot as plt
import numpy as np

import dnmf
from benchmarks import datasets
from benchmarks.harness import begin, table

# Lin (2007), Table 1: the objective at each method's tightest tolerance.
LIN_METHODS = {"mu": 1e-5, "pg": 1e-6, "direct-pg": 1e-5, "active-set": 1e-5}
LIN = {
    (25, 125, 5): (389.3, 389.1, 389.1, 389.0),
    (50, 250, 10): (1545.6, 1543.5, 1545.5),
    (100, 500, 20): (6342.3, 6332.9, 6375.0),
}
# Liu, Li and Zheng (2012), Tables 4, 5 and 6: the objective without Strategy I.
LIU_METHODS = ("pg", "newton", "active-set")
LIU = {
    (100, 50, 5): (694.7, 694.7, 690.6),
    (50, 50, 10): (226.9, 226.9, 242.3),
    (100, 50, 20): (334.9, 334.0, 334.4),
    (100, 250, 5): (4027, 4027, 4084),
    (200, 200, 8): (6317, 6317, 6346),
    (50, 250, 10): (1555, 1555, 1527),
    (100, 100, 40): (546.4, 546.7, 557.9),
    (200, 100, 50): (1144, 1146, 1316),
}
DRAWS = range(5)
LIU_MOST_SECONDS = 4  # for one run; the paper allows 300


def solve(size, exact, options, seed):
    simplefilter("ignore")
    (n, m, r), rng = size, np.random.default_rng(seed)

    def draw(*shape):
        return np.abs(rng.normal(size=shape))

    V = draw(n, r) @ draw(r, m) if exact else draw(n, m)
    result = dnmf.fit(V, r, init=(draw(n, r), draw(r, m)), progress=False, **options)
    return result.objective, result.n_iter, result.converged


def mean_of(pool, size, exact=False, **options):
    return np.mean(list(pool.map(partial(solve, size, exact, options), DRAWS)), axis=0)


def against(found, published):
    return f"{found:.1f} / {published} ({found / published - 1:+.1%})"


def lin(arguments, pool):
    def rows():
        for size, published in LIN.items():
            for (solver, tol), theirs in zip(LIN_METHODS.items(), published, strict=False):
                options = {"stop": "projected-gradient", "tol": tol, "max_iter": 8000}
                objective, iterations, _ = mean_of(pool, size, solver=solver, **options)
                yield size, f"`{solver}`", f"{tol:g}", against(objective, theirs), round(iterations)

    table("Lin, Table 1", ["n, m, r", "solver", "ε", "objective / paper", "iterations"], rows())


def liu(arguments, pool):
    options = {"stop": "residual", "max_iter": 10_000, "max_time": LIU_MOST_SECONDS}
    runs = {
        case: mean_of(pool, case[0], case[1], solver=case[2], balance=case[3], **options)
        for case in product(LIU, (False, True), LIU_METHODS, (None, 1.0))
    }
    header = ["n, m, r", *(f"`{name}`" for name in LIU_METHODS)]
    rows = (
        (
            size,
            *(
                against(runs[size, False, s, None][0], F)
                for s, F in zip(LIU_METHODS, paper, strict=True)
            ),
        )
        for size, paper in LIU.items()
    )
    table("Liu, Tables 4 to 6: objective / paper", header, rows)
    for exact, title in ((False, "random V (Tables 4 to 6)"), (True, "exact products (1 to 3)")):

        def counts(size, solver, exact=exact):
            pair = (runs[size, exact, solver, balance] for balance in (None, 1.0))
            return " → ".join(f"{count:.0f}{'' if done == 1 else '*'}" for _, count, done in pair)

        rows = ((size, *(counts(size, solver) for solver in LIU_METHODS)) for size in LIU)
        table(f"Iterations without → with Strategy I, {title}; * met a limit", header, rows)


def tran(arguments, pool):
    def run(n, r, top, solver, iterations, seed):
        V, rng = np.random.default_rng(0).uniform(0, 500, (n, 100)), np.random.default_rng(seed + 1)
        init = rng.uniform(0, top, (n, r)), rng.uniform(0, top, (r, 100))
        return dnmf.fit(V, r, solver=solver, init=init, tol=0, max_iter=iterations)

    solvers, steps, rows = ("additive", "gz", "mu"), (30, 100, 300, 1000, 3000), []
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    curves = {
        solver: np.mean(
            [[x.objective for x in run(500, 20, 1, solver, 3000, seed).history] for seed in DRAWS],
            axis=0,
        )
        for solver in solvers
    }
    for solver, curve in curves.items():
        residuals = [run(200, 10, 5, solver, k, 0).stationarity["kkt_residual"] for k in steps]
        left.loglog(steps, residuals, "o-", label=solver)
        right.semilogx(np.arange(30, 3001), curve[29:], label=solver)
        rows.append((f"`{solver}`", residuals[-1], f"{curve[299]:.5g}", f"{curve[-1]:.5g}"))
    left.set(title="Experiment 1", xlabel="iteration", ylabel="normalised KKT residual")
    right.set(title="Experiment 2", xlabel="iteration", ylabel="mean objective")
    right.legend(frameon=False)
    figure.savefig(arguments.plots / "tran.png", dpi=100)
    header = ["", "KKT residual after 3,000", "objective after 300", "after 3,000"]
    table("Tran, experiments 1 and 2", header, rows)


def gillis(arguments, pool):
    if arguments.data is None:
        print("\nGillis and Glineur's curves are left out: pass --data.")
        return
    families = [("mu", "a-mu"), ("pg", "a-pg"), ("hals", "a-hals", "e-hals")]
    times, rows = np.geomspace(0.02, 2, 80), []
    figure, panels = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
    for (name, r), panel in zip(datasets.PAPER_RANKS.items(), panels.flat, strict=False):
        V = datasets.load(name, arguments.data, arguments.work)
        E = normalised_errors(V, r, [solver for family in families for solver in family], times)
        for colour, family in enumerate(families):
            for solver, style in zip(family, ("--", "-", ":"), strict=False):
                panel.loglog(times, E[solver], style, color=f"C{colour}", label=solver)
        panel.set(title=f"{name}, r={r}", xlabel="seconds", ylabel="E(t)")
        rows.append((name, *(f"{np.interp(0.3, times, each):.1e}" for each in E.values())))
    panels.flat[-1].legend(*panels.flat[0].get_legend_handles_labels(), loc="center", frameon=False)
    panels.flat[-1].set_axis_off()
    figure.savefig(arguments.plots / "gillis.png", dpi=90)
    table("Gillis and Glineur: E(t) after 0.3 s", ["", *(f"`{each}`" for each in E)], rows)


def normalised_errors(V, r, solvers, times):
    """Their equation (3.1), as a mean over three starts."""

    def errors(solver, seed):
        options = {"solver": solver, "init": "random", "seed": seed, "tol": 0}
        first = dnmf.fit(V, r, max_iter=0, **options).relative_error
        history = dnmf.fit(V, r, max_iter=10**6, max_time=times[-1], **options).history
        done = np.searchsorted([each.seconds for each in history], [0, *times])
        return np.array([first, *(each.relative_error for each in history)])[done]

    dnmf.fit(V, r, max_iter=1)
    found = {solver: np.array([errors(solver, seed) for seed in range(3)]) for solver in solvers}
    least = min(each.min() for each in found.values())
    return {s: ((e[:, 1:] - least) / (e[:, :1] - least)).mean(axis=0) for s, e in found.items()}


if __name__ == "__main__":
    parts = {part.__name__: part for part in (lin, liu, tran, gillis)}
    arguments = begin(__doc__, list(parts))
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name in arguments.only:
            parts[name](arguments, pool)
