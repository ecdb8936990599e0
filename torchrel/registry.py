"""The methods by name. Any estimator with a ``name`` in a file of ``methods/`` is one."""

import importlib
import pkgutil
from functools import cache
from typing import Any

from torchrel import methods as package
from torchrel import options
from torchrel.errors import InputError
from torchrel.runtime.estimator import Estimator


@cache
def methods() -> dict[str, type[Estimator]]:
    found = {}
    for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
        for member in vars(importlib.import_module(module.name)).values():
            if isinstance(member, type) and issubclass(member, Estimator) and member.name:
                found[member.name] = member
    return dict(sorted(found.items()))


def as_estimator(method: str | Estimator, settings: dict[str, Any]) -> Estimator:
    if "workers" in settings:
        raise InputError(
            "workers is no option of a method. In Python, pass an executor, such as "
            "executor=ProcessPoolExecutor(8). In a study, put workers beside method."
        )
    if isinstance(method, str):
        return options.construct(
            methods()[options.one_of("method", method, methods())], method, settings
        )
    if not isinstance(method, Estimator):
        raise InputError(f"method must be a name or an estimator object, not {method!r}.")
    if settings:
        raise InputError(
            f"The options {', '.join(settings)} would go unused: an estimator object has its own. "
            f"Pass them to {type(method).__name__}(...) instead."
        )
    return method
