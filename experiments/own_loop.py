"""Step an estimator in your own loop, and stop once it answers your question.

The question here is whether pf is below a limit. That takes far fewer calls than a precise pf.
"""

import torchrel as tr

LIMIT = 1e-4

problem = tr.benchmarks.get("meatball").problem

for result in tr.steps(problem, "nis", target_cov=0.01, seed=0):
    # A wide interval, since every step is another chance to stop by luck.
    low, high = result.interval(0.999)
    print(f"{result.n_calls:6,} calls   pf {result.pf:.2e}   from {low:.2e} to {high:.2e}")
    if not low < LIMIT < high and result.cov is not None and result.cov < 0.2:
        print(f"pf is {'below' if high < LIMIT else 'above'} {LIMIT:g}.")
        break
