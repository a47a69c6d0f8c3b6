"""Allocate the sample of the 1998 US Survey of Mental Health Organizations.

The figures are those of the R package PracTools.
"""

from jaxfp import problems

SURVEY = problems.Sampling(
    size=[215, 65, 252, 50, 149, 144],
    deviation=[26787207, 10645109, 6909676, 11085034, 9817762, 44553355],
    cost=[1400, 200, 300, 600, 450, 1000],
    budget=100_000,
)

if __name__ == "__main__":
    sol = SURVEY.solve()
    print(sol)
    whole = problems.round_allocation(
        sol.x, SURVEY.budget, cost=SURVEY.cost, lower=1, upper=SURVEY.size
    )
    print("\nstratum  size  cost   optimum  sample")
    for i, row in enumerate(zip(SURVEY.size, SURVEY.cost, sol.x, whole, strict=True), 1):
        print("{:7d} {:5d} {:5d} {:9.3f} {:7d}".format(i, *row))
    print(f"The sample costs {SURVEY.spend(whole)} of {SURVEY.budget}.")
