"""The loop that runs Newton's method, the secants and the paper's methods.

1. Evaluate f, g and their derivatives at the proposed point (`evaluation`). If the start is not
   finite, or has no slope, look for a usable point near it (`start`).
2. Choose multipliers (`rows`), and ask for the certificate (`curvature`). With gradients alone,
   that takes finite differences, each of which is one more trip of the loop (`probe`).
3. Keep the best point, and end on a success, a proof of failure, or no progress (`stopping`).
4. Let the `method` propose the next point.
"""
