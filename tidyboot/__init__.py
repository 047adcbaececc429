"""The tidy, dataframe-first bootstrap.

>>> import tidyboot as tb
>>> boots = tb.bootstrap(tb.load_crime(), 1000, seed=1)
>>> fits = tb.fit_each(boots, "violent ~ poverty + single")
>>> tb.summarize_terms(fits)["term"].to_list()
['Intercept', 'poverty', 'single']
"""

from typing import TYPE_CHECKING

from tidyboot.datasets import load_cps, load_crime, load_un, load_vietnam
from tidyboot.errors import (
    FitError,
    InputError,
    InputTypeError,
    TidybootError,
    TidybootWarning,
    TooLargeError,
)
from tidyboot.fitting.estimators.chi_square import chi_square
from tidyboot.fitting.fit_each import fit_each
from tidyboot.fitting.map_each import map_each
from tidyboot.fitting.marginal_each import marginal_each
from tidyboot.fitting.predict_each import predict_each
from tidyboot.habits import missing_function
from tidyboot.inference.derive import derive_terms
from tidyboot.inference.joint import joint_test
from tidyboot.inference.summary import summarize_terms
from tidyboot.inputs.reading.read_data import read_data
from tidyboot.models.catalog import GLM, LTS, Huber, Quantile
from tidyboot.plots.coverage import plot_coverage
from tidyboot.plots.distribution import plot_distribution
from tidyboot.plots.predictions import plot_predictions
from tidyboot.plots.residuals import plot_residuals
from tidyboot.plots.terms import plot_terms
from tidyboot.resampling.hypotheses import Centered, Proportions, Symmetric
from tidyboot.resampling.permute import permute
from tidyboot.resampling.r_stream import r_seed
from tidyboot.resampling.replicate_weights import replicate_weights
from tidyboot.resampling.schemes.bayesian import Bayesian
from tidyboot.resampling.schemes.block import Block
from tidyboot.resampling.schemes.case import Case
from tidyboot.resampling.schemes.jackboot import Jackboot
from tidyboot.resampling.schemes.parametric import Parametric
from tidyboot.resampling.schemes.residual import Residual
from tidyboot.resampling.schemes.smoothed import Smoothed
from tidyboot.resampling.schemes.two_way import TwoWay
from tidyboot.resampling.schemes.wild import Wild
from tidyboot.resampling.simulate_null import simulate_null
from tidyboot.resampling.verbs import bootstrap, jackknife
from tidyboot.studies.bias import bias_test
from tidyboot.studies.compare import compare_methods
from tidyboot.studies.coverage import coverage_study
from tidyboot.studies.influence import row_influence
from tidyboot.studies.single_fit import breusch_pagan, tidy_fit
from tidyboot.studies.tilting import tilting_interval
from tidyboot.studies.wild import wild_test
from tidyboot.version import __version__ as __version__

__all__ = [
    "GLM",
    "LTS",
    "Bayesian",
    "Block",
    "Case",
    "Centered",
    "FitError",
    "Huber",
    "InputError",
    "InputTypeError",
    "Jackboot",
    "Parametric",
    "Proportions",
    "Quantile",
    "Residual",
    "Smoothed",
    "Symmetric",
    "TidybootError",
    "TidybootWarning",
    "TooLargeError",
    "TwoWay",
    "Wild",
    "bias_test",
    "bootstrap",
    "breusch_pagan",
    "chi_square",
    "compare_methods",
    "coverage_study",
    "derive_terms",
    "fit_each",
    "jackknife",
    "joint_test",
    "load_cps",
    "load_crime",
    "load_un",
    "load_vietnam",
    "map_each",
    "marginal_each",
    "permute",
    "plot_coverage",
    "plot_distribution",
    "plot_predictions",
    "plot_residuals",
    "plot_terms",
    "predict_each",
    "r_seed",
    "read_data",
    "replicate_weights",
    "row_influence",
    "simulate_null",
    "summarize_terms",
    "tidy_fit",
    "tilting_interval",
    "wild_test",
]


if not TYPE_CHECKING:  # A type checker should go on reporting a misspelt name.

    def __getattr__(name: str) -> object:
        raise missing_function(name, __all__)
