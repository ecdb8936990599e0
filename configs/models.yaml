# When each classifier and density pays: see docs/models.md.
problems:
  - {benchmark: piecewise_linear, dim: 2, expensive: true}
  - {benchmark: meatball, dim: 2, expensive: true}
  - {benchmark: black_swan, dim: 2, expensive: true}
  - {benchmark: black_swan, dim: 100, expensive: true}
methods:
  - {name: nbs, classifier: svm}
  - {name: nbs, classifier: neural}
  - {name: nis, density: vmfn}
  - {name: nis, density: gaussian}
  - {name: nis, density: flow}
seeds: 10
