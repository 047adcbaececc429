"""A list of methods to compare: bootstrap schemes, baselines and the wild test."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from tidyboot.errors import InputError
from tidyboot.models.linear.sandwich import STANDARD_ERRORS
from tidyboot.models.linear.satterthwaite import SMALL_SAMPLE_ERRORS
from tidyboot.resampling.schemes.base import Scheme, method_label
from tidyboot.resampling.schemes.catalog import SCHEMES, resolve_scheme
from tidyboot.support.arguments import choice

Methods: TypeAlias = str | Scheme | Sequence[str | Scheme]
_KINDS = (*STANDARD_ERRORS, *SMALL_SAMPLE_ERRORS)
_BASELINES = {kind.lower(): kind for kind in _KINDS} | {"ols": "classical"}


@dataclass(frozen=True)
class Baseline:
    """A t interval from the original fit's standard error of kind `se`."""

    se: str

    @property
    def has_own_df(self) -> bool:
        """Whether it is CR2 or CR3, which give each term its degrees of freedom."""
        return self.se in SMALL_SAMPLE_ERRORS

    def label(self, is_least_squares: bool = True) -> str:
        names = {"cluster": "cluster-robust"}
        if is_least_squares:
            names["classical"] = "OLS"
        return names.get(self.se, self.se)


@dataclass(frozen=True)
class WildTest:
    """The interval that `wild_test` finds by inverting its test."""

    name: ClassVar[str] = "wild_test"
    interval: ClassVar[str] = "inverted"

    def label(self, stratified: bool, clustered: bool) -> str:
        return method_label(self.name, [], stratified, clustered)


Method: TypeAlias = Baseline | Scheme | WildTest


def is_baseline(name: object) -> bool:
    """Tell whether `name` is a kind of standard error."""
    return isinstance(name, str) and name.lower() in _BASELINES


def resolve_methods(methods: object, has_clusters: bool) -> list[Method]:
    """Turn a `methods=` argument into distinct methods."""
    listed = methods if isinstance(methods, list | tuple) else [methods]
    resolved = list(dict.fromkeys(_resolve(method) for method in listed))
    if not resolved:
        raise InputError("`methods` is empty. Name at least one, such as 'case'.")
    if Baseline("cluster") in resolved and not has_clusters:
        raise InputError("The method 'cluster' needs clusters. Pass cluster= too.")
    return resolved


def _resolve(method: object) -> Method:
    if is_baseline(method):
        return Baseline(_BASELINES[str(method).lower()])
    if isinstance(method, str) and method == WildTest.name:
        return WildTest()
    if not isinstance(method, Scheme):
        known = ["OLS", *_KINDS[1:], *SCHEMES, WildTest.name]
        choice(method, "methods", known, ", or pass options as in tb.Wild('webb')")
    return resolve_scheme(method)
