"""The default method."""

from torchrel.estimators.nis import NichingImportanceSampling


class Auto(NichingImportanceSampling):
    """The default method, which is niching importance sampling."""

    name = "auto"
