"""The default method's route for expensive models. ``docs/methods/auto.md`` describes it.

A *margin* here is a limit state function in units of its usual size, so that it falls by about 1
from the medians to failure. A *distance* is in standard normal space. Other terms:

- The **horizon** is the distance beyond which a flat failure mode would hold under a tenth of pf.
- A surrogate gives each point a **chance** of failure ``p``. Its **doubt** is the integral of
  ``sqrt(p (1 - p))``, with a part for gross errors. Its square is the least variance of one
  correcting call. A surrogate with little doubt is **sharp**, and one with much is **blurred**.
- A **pool** is a set of free draws from the proposal. A **round** calls some of them.
- A **miss** is a true failure that the surrogate took as safe. Misses are sampled **unaided**: by
  plain importance sampling from unit normals.
- A mode's **flank** is the safe region just beside it.
- An event's **setting** holds its values of a question's parameters that reach the solver.
"""
