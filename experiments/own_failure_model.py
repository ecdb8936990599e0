"""A new failure model, beside the built-in ones. Watch it with `tensorboard --logdir runs`."""

import math

import torch

import torchrel as tr


class WideNormals(tr.FailureModel):
    """Importance sampling from a wide normal density at the centre of each niche."""

    def __init__(self, spread=1.1):
        super().__init__()
        self.spread = spread

    def forward(self, run, proposal, batch_size):
        states, niche, shares = proposal.data.states.u, proposal.data.niche, proposal.weights
        centres, terms = (niche / niche.sum(0)).T @ states, states.new_empty(0)
        while True:
            n = run.affordable(batch_size)
            picks = torch.multinomial(shares, n, replacement=True, generator=run.generator)
            noise = states.new_empty(n, run.dim).normal_(generator=run.generator)
            u = centres[picks] + self.spread * noise
            log_q = (shares.log() - (torch.cdist(u, centres) / self.spread) ** 2 / 2).logsumexp(1)
            weights = (run.dim * math.log(self.spread) - u.square().sum(1) / 2 - log_q).exp()
            terms = torch.cat([terms, weights * (run.evaluate(u) <= 0)])
            pf, error = float(terms.mean()), float(terms.std()) / len(terms) ** 0.5
            yield tr.Estimate(pf, error / pf) if pf else tr.Estimate(0.0)


benchmark = tr.benchmarks.get("meatball")
models = {name: name for name in ("importance", "bridge", "line")} | {"wide": WideNormals()}
results = {}
for name, model in models.items():
    results[name] = [
        tr.estimate(
            benchmark.problem,
            tr.NichingFramework(model),
            seed=seed,
            callbacks=[tr.TensorBoard(f"runs/failure_models/{name}")],
        )
        for seed in range(2)
    ]
    print(name, tr.benchmarks.score(results[name], benchmark.reference))
