"""Random problems with a known answer, and the runner that checks every verdict against it.

Each module has a `Kind`, which draws problems, poses them and measures the error of an answer.
"""
