"""Time against n on the search problem, beside every peer."""

from ..peers import search as peers
from ..problems import families
from ..problems.separable import search_by_hand
from ..timing import first_and_warm


def solve(model):
    return model.solve()


def bisection(model):
    return search_by_hand(model.probability, model.detection)


def run(quick, track):
    sizes, cap = ((100,), 30) if quick else ((100, 10_000, 100_000), 45)
    warm = {name: {} for name in ("jaxfp", "by hand", *peers.NAMES)}
    first = {name: {} for name in warm}
    for n, name in track([(n, name) for n in sizes for name in warm], "scaling"):
        if name in ("jaxfp", "by hand"):
            solver = bisection if name == "by hand" else solve
            result = dict(
                zip(
                    ("first", "warm"),
                    first_and_warm(solver, families.instance("search", n)),
                    strict=False,
                )
            )
        elif any(isinstance(t, str) and t.startswith("over") for t in warm[name].values()):
            result = {"failure": "not tried"}
        else:
            result = peers.timed(name, n, cap)
        warm[name][f"{n:,}"] = result.get("failure") or 1e3 * result["warm"]
        first[name][f"{n:,}"] = result.get("failure") or result["first"]

    def ratio(times):
        last = times[f"{sizes[-1]:,}"]
        return "" if isinstance(last, str) else last / warm["jaxfp"][f"{sizes[-1]:,}"]

    return {
        "Peers: warm time, ms": [
            {"solver": name, **times, "last / jaxfp": ratio(times)} for name, times in warm.items()
        ],
        "Peers: first call, s": [{"solver": name, **times} for name, times in first.items()],
    }


def plot(tables, path):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
    for row in tables["Peers: warm time, ms"]:
        points = {
            int(k.replace(",", "")): t
            for k, t in row.items()
            if k[0].isdigit() and not isinstance(t, str)
        }
        ax.loglog(
            list(points),
            list(points.values()),
            "o-",
            label=row["solver"],
            linewidth=3 if row["solver"] == "jaxfp" else 1,
        )
    ax.set(xlabel="variables", ylabel="warm time, ms", title="The search problem, solved to 1e-6")
    ax.legend()
    figure.savefig(path, dpi=80)
