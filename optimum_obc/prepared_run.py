"""A run with its plan: what it will take, what its budget chooses, and its report."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

from .budget.allocate import SearchSpace, choose_levels, choose_shapes
from .budget.costs import DenseCosts
from .budget.database import stored_ranking
from .budget.speed_check import SpeedCheck
from .checkpoint.history import describe_model
from .config.level import Level
from .errors import warn
from .fitting.correction import MOST_BATCHES
from .fitting.estimate import Estimate, Work, estimate
from .fitting.run import Run
from .layers.kinds import Layer
from .layers.plan import Plan
from .report import Report
from .report.units import table
from .solvers.exact import Ranking
from .structure.plan import StructurePlan

# What each stage takes, in forward passes over the batches that it uses.
_NEURON_PASSES, _CORRECTION_PASSES, _TUNING_PASSES = 5, 4, 4.5


@dataclass
class PreparedRun:
    """A run with its plan."""

    run: Run
    plan: Plan
    dense_costs: DenseCosts
    structure: StructurePlan
    search_space: SearchSpace | None
    report: Report
    speed_check: SpeedCheck | None = None

    def estimate(self, is_settled: bool = False) -> Estimate:
        """Estimate the whole run, or what is left of it once the shapes are cut and the levels are chosen."""
        run, config = self.run, self.run.config
        batches, blocks = len(run.data.unpadded), self.structure.counts
        corrected_share = {"none": 0, "auto": min(1, MOST_BATCHES / batches)}.get(config.correction, 1)
        tuned_share = config.tuning_steps * run.resources.processes.size / batches
        work: dict[Hashable, Work] = {block: Work(_NEURON_PASSES / len(blocks)) for block in blocks if not is_settled}
        work["correction"] = Work(_CORRECTION_PASSES * corrected_share)
        work["tuning"] = Work(_TUNING_PASSES * tuned_share)
        if self.speed_check:
            work |= self.speed_check.work()
        levels = self.plan.levels
        if self.search_space and not is_settled:
            levels = self.search_space.typical_levels()
            work |= self.search_space.scoring_work(run)
        return estimate(run, levels, self.plan.tables, work)

    def announce(self) -> None:
        expected = self.estimate()
        if expected.advice:
            warn(expected.advice)
        self.run.progress.say(str(expected))
        self.run.progress.expect(expected.tasks)

    def describe(self) -> str:
        rows = [["layer", "level", "shape"]]
        for layer, level in (self.plan.tables | self.plan.levels).items():
            name = "by budget" if self.search_space and layer in self.search_space.menus else str(level)
            rows.append([layer.name, name, "x".join(map(str, layer.parameter.shape))])
        lines = [f"Skipped {name}: {reason}." for name, reason in self.plan.skipped.items()]
        lines += [f"Cannot cut {name}: {reason}." for name, reason in self.structure.refused.items()]
        for block, count in self.structure.counts.items():
            after = count if block in self.structure.shares else "as many as the budget chooses"
            lines.append(f"The {block.unit} before {block.consumer.name}: {block.count} -> {after}.")
        expected = self.estimate()
        return "\n".join(
            [*table(rows, 3), "", *lines, str(self.run.data.summary), *filter(None, [expected.advice]), str(expected)]
        )

    def attempts(self) -> Iterator[None]:
        """Yield for each time that the model is to be fitted: once, or again if it is slower than its budget asks."""
        run, plan = self.run, self.plan
        work, levels, skipped, mark = run.work, dict(plan.levels), dict(plan.skipped), len(run.edits)
        yield
        while self.speed_check and not self.speed_check.is_finished(self.report):
            run.edits.rollback(mark)
            run.work, plan.levels, plan.skipped, self.report = work, dict(levels), dict(skipped), Report()
            yield

    def settle_shapes(self) -> None:
        """Let the budget choose the sizes that the config leaves open."""
        space, edits = self.search_space, self.run.edits
        if not space or not self.structure.free:
            return

        def choose() -> None:
            self.structure.counts |= choose_shapes(self.run, space)
            self.structure.apply_shapes(edits, self.structure.free)

        with self.run.progress.timed("budget"), edits.trial():
            self.structure.apply_shapes(edits, self.structure.shares)
            if self.speed_check:
                self.speed_check.rehearse(choose, self.plan.tables)
            choose()

    def settle_levels(self) -> None:
        """Let the budget choose, if there is one, and drop the layers that stay dense."""
        budget = self.run.config.budget
        if self.search_space and budget:
            with self.run.progress.timed("budget"):
                if self.speed_check:
                    self.speed_check.rehearse(lambda: None, self.plan.tables)
                self.plan.levels, self.report.reduction[budget.metric] = choose_levels(self.run, self.search_space)
        for layer, level in list(self.plan.levels.items()):
            if level.is_dense or not layer.parameter.numel():
                self.plan.skip(layer, "the budget leaves it dense" if budget else "its settings leave it dense")
        if budget and (self.plan.levels or self.plan.tables):
            self.run.progress.expect(self.estimate(is_settled=True).tasks)

    def ranking_for(self, layer: Layer, level: Level) -> Ranking | None:
        """Return a budget's greedy run, which without sequential fitting was on the very same problem."""
        if self.run.config.sequential or not self.search_space:
            return None
        return stored_ranking(self.run.work, layer, level, self.run.resources.device_for(layer))

    def finish(self) -> Report:
        report = self.report
        reduction, report.size = self.dense_costs.reached(self.run.model)
        report.reduction |= reduction
        report.skipped |= {name: why for name, why in self.plan.skipped.items() if name not in report.layers}
        report.skipped |= self.structure.refused
        starts = {layer.name: use.first for layer, use in self.run.survey.uses.items()}
        report.layers = dict(sorted(report.layers.items(), key=lambda item: starts.get(item[0], 0)))
        summary = self.run.data.summary
        report.columns, report.samples, report.tokens = summary.columns, summary.samples, summary.tokens
        report.objective, report.settings = self.run.objective, repr(self.run.config)
        report.model = describe_model(self.run.model)
        report.batches, report.seconds = summary.batches, self.run.progress.seconds
        return report
