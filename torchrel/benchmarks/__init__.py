"""Problems with known failure probabilities, and the scores of a method on them."""

from torchrel.benchmarks.catalogue import Benchmark, get, names
from torchrel.benchmarks.scores import Scores, score

__all__ = ["Benchmark", "Scores", "get", "names", "score"]
