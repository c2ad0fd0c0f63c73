"""A league of seeded cases, on which the working tree's fits are judged beside other entrants'.

`families`, `equations`, `formulas` and `designs` are the makings of a case, `cases` puts them
together, and `catalogue` lists the league. `entrants` finds the code to judge, `runner` hands each
missing fit to a `worker`, `results` keeps what comes back, and `report` compares it.
"""
