"""The methods of Belegundu, "Fixed-point iteration based algorithm for a class of nonlinear
programming problems" (2017), for one row. The `general` loop runs them.

With c = dg/dx, each step linearises g, and shares out what the free variables may use:

    E = x (-df/dx) / sum(x (-df/dx))          Eq. 9
    y = E (sum(c x) - g) / c                  Eq. 10
    x <- w y + (1 - w) x                      Eq. 11a, `Averaged`
    x <- (x^(p - 1) y)^(1 / p)                Eq. 11b, `Geometric`

Eq. 6 releases a variable from its bound (`fixed_point`). `criteria` is the topology codes' relative
of these, x <- x (r / mu)^eta. `multiplicative` holds what all three share: their assumptions, and
how a variable reaches a bound.
"""
