"""Run the benchmarks, print their tables, and save them in one file of JSON."""

import argparse
import importlib.metadata
import json
import os
import pathlib
import platform

import jax
import numpy as np
from tqdm import tqdm

from .runs import (
    coupled,
    device,
    evaluations,
    layers,
    many_rows,
    marketing,
    overhead,
    paper,
    pipelines,
    programs,
    public,
    release,
    scaling,
    scipy_clients,
    several,
    speed,
    stress,
    textbook,
)

PARTS = {
    module.__name__.split(".")[-1]: module
    for module in (
        evaluations,
        textbook,
        speed,
        coupled,
        marketing,
        several,
        many_rows,
        programs,
        public,
        scipy_clients,
        layers,
        pipelines,
        scaling,
        overhead,
        paper,
        release,
        device,
    )
} | stress.RUNS
# What --quick runs, unless parts are named: those whose figures depend most on the device.
QUICK = "speed coupled several many_rows pipelines scipy_clients evaluations stress".split()
PACKAGES = """jaxfp jax jaxlib numpy scipy nlopt casadi jaxopt slsqp-jax pounce-solver clarabel pot
moreau qpax cvxpylayers osqp"""


def machine():
    def version(package):
        try:
            return importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            return None

    return {
        "backend": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "architecture": platform.machine(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        **{package: version(package) for package in PACKAGES.split()},
    }


def markdown(rows):
    def cell(value):
        if isinstance(value, str):
            return value
        whole = isinstance(value, int) or abs(value) >= 1000
        return f"{value:,.0f}" if whole else f"{value:.3g}"

    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(row.get(c, "")) for c in columns] for row in rows),
    ]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="a few minutes of small cases")
    parser.add_argument("--out", type=pathlib.Path, default="benchmarks/results")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")

    # Some parts start further processes, which need their share of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    options.out.mkdir(parents=True, exist_ok=True)
    results = {"machine": machine(), "quick": options.quick, "tables": {}}
    parts = options.parts or (QUICK if options.quick else PARTS)
    path = options.out / f"{'-'.join(['jaxfp', jax.default_backend(), *options.parts])}.json"
    print(results["machine"])
    for name in parts:
        tables = PARTS[name].run(
            options.quick, lambda items, title: tqdm(items, title, leave=False)
        )
        for title, rows in tables.items():
            print(f"\n## {title}\n\n{markdown(rows)}", flush=True)
        results["tables"] |= tables
        path.write_text(json.dumps(results, indent=1, default=np.generic.item))
        if hasattr(PARTS[name], "draw"):
            PARTS[name].draw(tables, options.out)
    print(f"\nThe results are in {path}.")


if __name__ == "__main__":
    main()
