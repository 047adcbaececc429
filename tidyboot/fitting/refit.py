"""The job behind `fit_each`: one model, fitted to batches of resamples."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from tidyboot.algebra.sample import Sample
from tidyboot.errors import FitError, InputError
from tidyboot.fitting.acceleration import model_acceleration
from tidyboot.fitting.by_groups import ByGroups
from tidyboot.fitting.results import Originals
from tidyboot.fitting.source import Source
from tidyboot.formulas.design import Design
from tidyboot.formulas.usable_rows import weight_columns
from tidyboot.inputs.frames import floats
from tidyboot.models.linear.least_squares import LeastSquares
from tidyboot.models.solver import Estimates, Model, Problem, Solver
from tidyboot.resampling.recovery.plan import cluster_draws
from tidyboot.resampling.scheme import (
    BOOKKEEPING,
    CLUSTER_DRAW,
    WEIGHT,
    NewErrors,
    Reweighting,
)
from tidyboot.resampling.stream import in_whole_pages
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.partition import members


@dataclass(frozen=True)
class _Group:
    """One `by` group: its rows in the reference, its units if not all, its solver."""

    outputs: slice
    rows: Ints
    units: Ints | None
    solver: Solver


class Refit:
    """Called with (start, stop), returns those resamples' estimates for every group."""

    def __init__(
        self,
        source: Source,
        design: Design,
        model: Model,
        se: str | None = "classical",
        by: ByGroups | None = None,
        combinations: Floats | None = None,
    ) -> None:
        self.source, self.design, self.model = source, design, model
        self.by = by or ByGroups(source.reference, [])
        _check_standard_error(source, model, se)
        plain = model.is_least_squares and not (design.weights or self.by.columns)
        source.check_fit(design, self.by.columns, plain_least_squares=plain)
        if not source.has_shortcut:
            formula = design.formula
            inputs = [*formula.predictors, *formula.offsets]
            design.require_row_wise(inputs if source.keeps_rows else formula.factors)
        sample = design.sample
        if model.runs_python:
            frame = source.reference.drop(BOOKKEEPING, strict=False)
            if (clusters := source.counted_units.clusters) is not None:
                frame = frame.with_columns(pl.Series(CLUSTER_DRAW, clusters.codes + 1))
            sample = replace(sample, frame=frame[design.rows])
        response = design.formula.response.label
        whole = Problem(model, sample, design.terms, response, combinations, se)
        self.parameters = list(model.outputs(replace(whole, basis=design.basis)))
        self._whole = replace(whole, parameters=self.parameters)
        self.width = self._whole.width * self.by.count
        self.groups = self._prepare_groups()

    def __call__(self, start: int, stop: int) -> Estimates:
        shortcut = self.source.shortcut(start, stop)
        if shortcut is None:
            parts = self._from_rows(start, stop)
        else:
            parts = [_from_shortcut(group, shortcut) for group in self.groups]
        if self.by.count == 1:
            return parts[0]
        estimates = Estimates.missing(stop - start, self.width)
        for group, part in zip(self.groups, parts, strict=True):
            estimates.put(np.arange(stop - start), group.outputs, part)
        return estimates

    @property
    def batch_size(self) -> int:
        """Choose how many resamples to fit at once, from the problem's shape alone."""
        n, p = self.source.rows_each, len(self.design.terms)
        size = max(self.model.batch_cells // n, self.model.fewest_in_batch)
        if not self.source.has_shortcut:
            cells = 2**19 // p
        elif not self.model.is_least_squares or self._whole.has_robust_se:
            cells = 2**23 // (p if self._whole.se == "cluster" else 1)
        elif self.source.shortcut_is_light:
            size, cells = 3 * size, 2**26
        else:
            cells = 2**24
        matrices = 2**21 // (p * max(p, self._whole.width))
        size = max(min(size, 6000, cells // n, matrices, 2**35 // (n * p * p)), 1)
        return in_whole_pages(size, self.source.counted_units.count)

    def originals(self, *, accelerate: bool = True) -> Originals:
        """Fit the original sample."""
        originals = Originals.missing(self.width)
        for group in self.groups if self.source.has_original else []:
            problem, own, at = (
                group.solver.problem,
                group.solver.original,
                group.outputs,
            )
            classical = own
            if problem.has_robust_se:
                basis = group.solver.basis
                classical = (
                    replace(problem, se="classical", basis=basis).solver().original
                )
            originals.estimate[at] = own.estimate[0]
            originals.model_se[at] = classical.std_error[0]
            originals.df_resid[at] = classical.df[0]
            originals.n_rows[at] = len(group.rows)
            units = self.source.independent_units
            if units is not None or problem.se != "cluster":
                originals.std_error[at] = own.std_error[0]
            if units is not None:
                units, _ = units.restricted_to(group.rows)
                originals.n_units[at] = units.count
                if accelerate and not self.source.is_jackknife:
                    originals.acceleration[at] = model_acceleration(
                        group.solver, units, self.source.count
                    )
        return originals

    def _prepare_groups(self) -> list[_Group]:
        whole, design, groups = self._whole, self.design, []
        codes = self.by.of(self.source.reference)[design.rows]
        first_error = None
        for number, chosen in enumerate(members(codes, self.by.count)):
            if len(chosen) == 0:
                continue
            problem = replace(whole, basis=design.basis)
            if self.by.count > 1:
                problem = whole.on(whole.sample.take(chosen))
            units, kept = self.source.counted_units.restricted_to(design.rows[chosen])
            clusters = None if units.clusters is None else units.clusters.codes
            solver = replace(problem, clusters=clusters).solver()
            try:
                if self.source.has_original:
                    _ = solver.original
            except FitError as error:
                first_error = first_error or error
                continue
            outputs = slice(number * whole.width, (number + 1) * whole.width)
            groups.append(_Group(outputs, design.rows[chosen], kept, solver))
        if first_error is not None and not groups:
            raise first_error
        self.group_failure = first_error and str(first_error)
        return groups

    def _from_rows(self, start: int, stop: int) -> list[Estimates]:
        design = self.design
        columns = [*design.formula.columns, *weight_columns(design.weights)]
        wanted = None if self.model.runs_python else [*columns, *self.by.columns]
        frame, sizes = self.source.long_rows(start, stop, wanted)
        usable, sample = design.encode_resampled(
            frame, gives_response=self.source.gives_response
        )
        if self.model.runs_python:
            sample = replace(
                sample, frame=frame.drop(BOOKKEEPING, strict=False)[usable]
            )
        resample = np.repeat(np.arange(len(sizes)), sizes)[usable]
        has_clusters = self.source.counted_units.clusters is not None
        draws = cluster_draws(frame) if has_clusters else None
        draws = None if draws is None else draws[usable]
        weights = floats(frame.get_column(WEIGHT))[usable] if WEIGHT in frame else None
        by_group: list[Ints | slice] = [slice(None)]
        if self.by.columns:
            by_group = [*members(self.by.of(frame)[usable], self.by.count)]
        parts = []
        for group in self.groups:
            rows = by_group[group.outputs.start // self._whole.width]
            own, own_resample = sample.take(rows), resample[rows]
            if weights is not None:
                own = _reweighted(own, weights[rows], own_resample)
            clusters = None if draws is None else draws[rows]
            own_sizes = np.bincount(own_resample, minlength=len(sizes))
            parts.append(group.solver.separately(own, own_sizes, clusters))
        return parts


def _from_shortcut(group: _Group, shortcut: Reweighting | NewErrors) -> Estimates:
    if isinstance(shortcut, NewErrors):
        assert isinstance(group.solver, LeastSquares)
        return group.solver.perturbed(shortcut.pieces)
    counts = shortcut.counts
    if group.units is not None:
        counts = counts.take(group.units, axis=1)
    return group.solver.reweighted(counts, copies=shortcut.copies)


def _reweighted(sample: Sample, weights: Floats, resample: Ints) -> Sample:
    """Apply resample weights, scaled to a mean of 1 in each resample."""
    totals, sizes = np.bincount(resample, weights), np.bincount(resample)
    scale = sizes / np.where(totals > 0, totals, 1)
    return replace(sample, weights=sample.weights * weights * scale[resample])


def _check_standard_error(source: Source, model: Model, se: str | None) -> None:
    if se not in ("classical", None) and not model.is_least_squares:
        raise InputError(
            f"se={se!r} is for least squares; other models have their own standard "
            "error in each resample. Leave `se` out."
        )
    if se == "cluster" and source.counted_units.clusters is None:
        raise InputError(
            "se='cluster' needs resamples of clusters. Pass cluster= to bootstrap, "
            "and keep its `cluster_draw` column."
        )
