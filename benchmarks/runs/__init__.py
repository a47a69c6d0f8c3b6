"""The parts of the benchmarks. Each has `run(quick, track)`, which returns its tables."""
