"""The tidy, dataframe-first bootstrap.

>>> import tidyboot as tb
>>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
>>> fits = tb.fit_each(boots, "violent ~ poverty + single")
>>> tb.summarize_terms(fits)["term"].to_list()
['Intercept', 'poverty', 'single']
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from tidyboot.version import __version__ as __version__

# Type checkers read these imports. Python loads each name at its first use, from the
# same list below, so that importing the package is quick.
if TYPE_CHECKING:
    from tidyboot.datasets import load_cps as load_cps
    from tidyboot.datasets import load_crime as load_crime
    from tidyboot.datasets import load_un as load_un
    from tidyboot.datasets import load_vietnam as load_vietnam
    from tidyboot.errors import FitError as FitError
    from tidyboot.errors import InputError as InputError
    from tidyboot.errors import InputTypeError as InputTypeError
    from tidyboot.errors import TidybootError as TidybootError
    from tidyboot.errors import TidybootWarning as TidybootWarning
    from tidyboot.errors import TooLargeError as TooLargeError
    from tidyboot.fitting.estimators.chi_square import chi_square as chi_square
    from tidyboot.fitting.fit_each import fit_each as fit_each
    from tidyboot.fitting.map_each import map_each as map_each
    from tidyboot.fitting.marginal_each import marginal_each as marginal_each
    from tidyboot.fitting.predict_each import predict_each as predict_each
    from tidyboot.inference.derive import derive_terms as derive_terms
    from tidyboot.inference.joint import joint_test as joint_test
    from tidyboot.inference.summary import summarize_terms as summarize_terms
    from tidyboot.inputs.reading.read_data import read_data as read_data
    from tidyboot.models.catalog import GLM as GLM
    from tidyboot.models.catalog import LTS as LTS
    from tidyboot.models.catalog import Huber as Huber
    from tidyboot.models.catalog import Quantile as Quantile
    from tidyboot.plots.coverage import plot_coverage as plot_coverage
    from tidyboot.plots.distribution import plot_distribution as plot_distribution
    from tidyboot.plots.predictions import plot_predictions as plot_predictions
    from tidyboot.plots.residuals import plot_residuals as plot_residuals
    from tidyboot.plots.terms import plot_terms as plot_terms
    from tidyboot.reports.format_terms import format_terms as format_terms
    from tidyboot.reports.methods_text import methods_text as methods_text
    from tidyboot.resampling.hypotheses import Centered as Centered
    from tidyboot.resampling.hypotheses import Proportions as Proportions
    from tidyboot.resampling.hypotheses import Symmetric as Symmetric
    from tidyboot.resampling.permute import permute as permute
    from tidyboot.resampling.r_stream import r_seed as r_seed
    from tidyboot.resampling.replicate_weights import (
        replicate_weights as replicate_weights,
    )
    from tidyboot.resampling.schemes.bayesian import Bayesian as Bayesian
    from tidyboot.resampling.schemes.block import Block as Block
    from tidyboot.resampling.schemes.case import Case as Case
    from tidyboot.resampling.schemes.jackboot import Jackboot as Jackboot
    from tidyboot.resampling.schemes.parametric import Parametric as Parametric
    from tidyboot.resampling.schemes.residual import Residual as Residual
    from tidyboot.resampling.schemes.smoothed import Smoothed as Smoothed
    from tidyboot.resampling.schemes.two_way import TwoWay as TwoWay
    from tidyboot.resampling.schemes.wild import Wild as Wild
    from tidyboot.resampling.simulate_null import simulate_null as simulate_null
    from tidyboot.resampling.verbs import bootstrap as bootstrap
    from tidyboot.resampling.verbs import jackknife as jackknife
    from tidyboot.studies.bias import bias_test as bias_test
    from tidyboot.studies.compare import compare_methods as compare_methods
    from tidyboot.studies.coverage import coverage_study as coverage_study
    from tidyboot.studies.influence import row_influence as row_influence
    from tidyboot.studies.single_fit import breusch_pagan as breusch_pagan
    from tidyboot.studies.single_fit import tidy_fit as tidy_fit
    from tidyboot.studies.tilting import tilting_interval as tilting_interval
    from tidyboot.studies.wild import wild_test as wild_test
else:
    _HOMES = {
        "load_cps": "datasets",
        "load_crime": "datasets",
        "load_un": "datasets",
        "load_vietnam": "datasets",
        "FitError": "errors",
        "InputError": "errors",
        "InputTypeError": "errors",
        "TidybootError": "errors",
        "TidybootWarning": "errors",
        "TooLargeError": "errors",
        "chi_square": "fitting.estimators.chi_square",
        "fit_each": "fitting.fit_each",
        "map_each": "fitting.map_each",
        "marginal_each": "fitting.marginal_each",
        "predict_each": "fitting.predict_each",
        "derive_terms": "inference.derive",
        "joint_test": "inference.joint",
        "summarize_terms": "inference.summary",
        "read_data": "inputs.reading.read_data",
        "GLM": "models.catalog",
        "LTS": "models.catalog",
        "Huber": "models.catalog",
        "Quantile": "models.catalog",
        "plot_coverage": "plots.coverage",
        "plot_distribution": "plots.distribution",
        "plot_predictions": "plots.predictions",
        "plot_residuals": "plots.residuals",
        "plot_terms": "plots.terms",
        "format_terms": "reports.format_terms",
        "methods_text": "reports.methods_text",
        "Centered": "resampling.hypotheses",
        "Proportions": "resampling.hypotheses",
        "Symmetric": "resampling.hypotheses",
        "permute": "resampling.permute",
        "r_seed": "resampling.r_stream",
        "replicate_weights": "resampling.replicate_weights",
        "Bayesian": "resampling.schemes.bayesian",
        "Block": "resampling.schemes.block",
        "Case": "resampling.schemes.case",
        "Jackboot": "resampling.schemes.jackboot",
        "Parametric": "resampling.schemes.parametric",
        "Residual": "resampling.schemes.residual",
        "Smoothed": "resampling.schemes.smoothed",
        "TwoWay": "resampling.schemes.two_way",
        "Wild": "resampling.schemes.wild",
        "simulate_null": "resampling.simulate_null",
        "bootstrap": "resampling.verbs",
        "jackknife": "resampling.verbs",
        "bias_test": "studies.bias",
        "compare_methods": "studies.compare",
        "coverage_study": "studies.coverage",
        "row_influence": "studies.influence",
        "breusch_pagan": "studies.single_fit",
        "tidy_fit": "studies.single_fit",
        "tilting_interval": "studies.tilting",
        "wild_test": "studies.wild",
    }
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            from tidyboot.habits import missing_function

            raise missing_function(name, __all__)
        globals()[name] = getattr(_import_module(f"tidyboot.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__} - {"__dir__", "__getattr__"})
