"""The result of an analysis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from pyspark.ml import Model

from sparkproto.auto.aggregates import findings_without_rows, record_without_rows
from sparkproto.auto.columns.inspection import columns_table
from sparkproto.auto.findings import Findings, rejudged
from sparkproto.auto.new_rows import explained, transformed
from sparkproto.auto.old_folders import stages_in
from sparkproto.auto.options import AnalysisParams
from sparkproto.auto.report.report import Report, own_report
from sparkproto.auto.report.summary import alignment_of, record_of
from sparkproto.auto.segments import editing
from sparkproto.auto.segments.continuing import Analysis, refitted, with_batch
from sparkproto.auto.segments.drift import Drift, drift_in
from sparkproto.auto.segments.flows import Flows, compared
from sparkproto.auto.segments.names import checked, name_output, names_of
from sparkproto.auto.segments.profile import profile_of
from sparkproto.auto.segments.rules import rules_for
from sparkproto.auto.stages import Stages
from sparkproto.cluster.lloyd import KMeansModel
from sparkproto.columns.encoder import original_columns
from sparkproto.export.scorer import flattened
from sparkproto.export.sql import expression
from sparkproto.spark.persistence import State, read_model
from sparkproto.spark.settings import Setting, any_names, integer, real, setting, text
from sparkproto.spark.storage import Storage

if TYPE_CHECKING:
    from typing_extensions import Self

OUTPUTS = (
    "predictionCol",
    "distanceCol",
    "outlierCol",
    "scoreCol",
    "probabilityCol",
    "coverageCol",
)
_TOO_OLD = "this model was saved without the figures that {} needs; refit it on a whole table first"


class AutoClusteringModel(AnalysisParams, Model):
    """The result of `AutoClustering.fit`. Saved or pickled, it keeps aggregates and no rows.

    `load` also takes the output folder of `sparkproto cluster`. Without a running session, `save`
    and `load` use the local disk and start no JVM.
    """

    nameCol: Setting[str | None] = setting(
        "a column for the name of each row's cluster; `withNames` sets it", text, default=None
    )

    def _initialise(self) -> None:
        self._stages = Stages(None, KMeansModel())
        self._findings: Findings | None = None
        self._record: dict[str, Any] = {}  #: see `record_of`

    @property
    def k(self) -> int:
        """The number of clusters."""
        return len(self._stages.centers)

    @property
    def names(self) -> dict[int, str]:
        """By number, the name that a cluster was given, or else one from what sets it apart."""
        return names_of(self._stages.assignment.numbers.tolist(), self._findings, self._record)

    @property
    def verdict(self) -> str:
        """What they are: "groups", "segments", "unstable", "few rows" or "one cluster"."""
        return self._found.verdict

    @property
    def notes(self) -> list[str]:
        """What was guessed or left out, and how to change that."""
        return list(self._record["notes"])

    @property
    def columns(self) -> pd.DataFrame:
        """By name, each column's `role`, `kind`, the `reason` if it was left out, and its `weight`.

        The role is "clustered", "explained", "weight" or "left out".
        """
        return columns_table(self._record["roles"])

    @property
    def centers(self) -> pd.DataFrame:
        """By cluster, the center in the original units, with each category's commonest level."""
        encoding, numbers = self._stages.encoding, self._stages.assignment.numbers
        values = original_columns(encoding, self._stages.centers)
        for name, shares in encoding.shares_of(self._stages.centers).items():
            values[name] = [encoding.levels[name].names[at] for at in shares.argmax(axis=1)]
            # A median may have none of the levels. But the findings are older than an update.
            if self._findings and "updates" not in self._record:
                own = (cluster["shares"][name] for cluster in self._findings.clusters)
                values[name] = [max(found, key=found.get, default=None) for found in own]
        table = pd.DataFrame(values, pd.Index(numbers, name="cluster"))
        return table[[name for name in encoding.columns if name in values]].sort_index()

    @property
    def ranking(self) -> pd.DataFrame:
        """The columns that separate the clusters, best first: `feature rank effect statistic n`."""
        names = ["feature", "rank", "effect", "statistic", "n"]
        table = pd.DataFrame(self._found.ranking, columns=names)
        return table.astype({"effect": float, "statistic": float})

    @property
    def stages(self) -> list[Any]:
        """The fitted encoder or scaler, if there is one, and the clustering model."""
        return self._configured().listed

    def report(
        self,
        frame: Any = None,
        totals: Sequence[str] | None = None,
        idCol: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Report:
        """The report on the training rows, or on those of `frame`. See `report` for the result.

        With a `frame`, the page also has rules, each cluster's share of the columns in `totals`,
        and example rows that `idCol` identifies. Without one, only the model that `fit` or `refit`
        returned has example rows. `labels` gives what to call a column, by its name; it wins over
        Spark's column comments and the variable labels of an SPSS, Stata or SAS file.
        """
        findings = self._found if frame is None else self._findings
        missing = self.getMissingValues() or ()
        return own_report(
            self._configured(), findings, self._record, missing, frame, totals, idCol, labels
        )

    def alignedTo(
        self, previous: Any, name: str = "the earlier model", maxDistance: float | None = None
    ) -> Self:
        """A copy whose clusters have the numbers of their partners in an earlier model or pipeline.

        Partners are recognisably the same cluster, as in `ClusteringModel.alignedTo`, and any other
        cluster is new. They are compared through the original units, so the models may differ in
        scaling, in k and in some of their columns. `maxDistance` is in this model's scaled units.
        No row changes its cluster. The report calls `previous` by `name`. If it has a `nameCol`,
        partners take over their names too.
        """
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, but is {name!r}; a limit goes in maxDistance=")
        model = self.copy()
        model._stages = self._stages.aligned(Stages.ending(flattened(previous))[1], maxDistance)
        now = dict(
            zip(self._stages.assignment.numbers, model._stages.assignment.numbers, strict=True)
        )
        given = self._record.get("names", {})
        names = {str(new): given[str(old)] for old, new in now.items() if str(old) in given}
        if isinstance(previous, AutoClusteringModel) and previous.getNameCol():
            names = {str(n): own for n, own in previous.names.items() if n in now.values()} | names
            model.setNameCol(self.getNameCol() or previous.getNameCol())
        told = {"alignment": alignment_of(model._stages, name), "names": names}
        model._record = self._record | told
        return model

    @property
    def alignment(self) -> pd.DataFrame:
        """What `alignedTo` or `refit` found: `cluster`, `status` and `moved`.

        The status is "kept", "new" or "gone". `moved` is the distance between the partners, in this
        model's scaled units.
        """
        return self._stages.model.alignment

    def withNames(self, names: Mapping[int, str] | None = None) -> Self:
        """A copy with these names by cluster number, whose `transform` adds `clusterName`.

        The other clusters keep their `names`. Names are saved, and last through `refit`.
        """
        model = self.copy().setNameCol(self.getNameCol() or "clusterName")
        given = checked({} if names is None else names, list(self.names))
        model._record = self._record | {"names": self._record.get("names", {}) | given}
        return model

    def merge(
        self, clusters: Sequence[int | str], name: str | None = None, frame: Any = None
    ) -> Self:
        """A new model in which these clusters, given by number or name, are one.

        It takes the next unused number, and `name` or else the names of its parts. No other row
        changes its number or name. Edits are saved, and last through `refit` and `update`.

        The new cluster's medians and the effects in `ranking` are missing, unless `frame` is the
        whole table. The report and `drift` then describe that table.
        """
        numbers = editing.numbers_to_merge(clusters, self.names)
        joint = " + ".join(self.names[number] for number in numbers) if name is None else name
        checked({numbers[0]: joint}, numbers)
        found = editing.merged(self, self._to_edit("merge"), numbers, joint, frame)
        return self._with(found) if name is None else self._with(found).withNames()

    def split(self, frame: Any, cluster: int | str, k: int = 2) -> Self:
        """A new model in which one cluster, given by number or name, is clustered again into `k`.

        `frame` is the whole table, which the report and `drift` then describe. The pieces take the
        next unused numbers, the largest first. No other row changes its number or name.
        """
        number = editing.number_of(cluster, self.names)
        k = integer(2)("k", k)
        return self._with(editing.divided(self, self._to_edit("split"), number, k, frame))

    def explain(self, frame: Any) -> Any:
        """What `transform` gives, and why each row is in its cluster. It takes the same frames.

        - `runnerUp`: the next best cluster, and `runnerUpName` if the model has a `nameCol`.
        - `lead`: by how much the row's own cluster wins: a distance, or for a mixture log odds.
        - `reasons`: a map from each column to its part of the lead. A negative part speaks for the
          runner-up, and a missing value has none. Size limits and a mixture add `(cluster size)`.
        - `outlierReasons`: null but for an outlier, and then each column's share of how far out
          it lies.

        A column whose name is taken gets a number, as in `lead_2`.
        """
        return explained(self._configured(), self.names if self.getNameCol() else None, frame)

    def compare(self, other: Any, frame: Any) -> Flows:
        """How this model (from) and `other` (to) divide the rows of `frame`, in one pass.

        `other` is any of our clustering models, or a pipeline that ends in one. The result is as
        that of `migration`. Its `moved` is the share of the rows outside the best one-to-one
        pairing of the clusters, so their numbers do not matter. Weights are not applied.
        """
        return compared(self, other, frame)

    def profile(
        self, frame: Any, totals: Sequence[str] = (), words: Sequence[str] = ()
    ) -> pd.DataFrame:
        """By cluster, its `name`, its `rows` in `frame`, and its `share` of them, by weight.

        A numeric column `x` among `totals` adds `x total` and `x share`. Free text among `words`
        adds `x words`: up to five that are clearly commoner in this cluster than elsewhere.
        """
        amounts, texts = any_names("totals", totals), any_names("words", words)
        return profile_of(self._configured(), self.names, frame, amounts, texts)

    def rules(self, frame: Any, maxRules: int = 10) -> pd.DataFrame:
        """A few conditions for the clusters of `frame`: `cluster name condition precision recall`.

        A condition is Spark SQL on the raw columns, and each row with a cluster meets exactly one.
        `precision` is the share of its rows that are in the cluster, and `recall` the share of the
        cluster's rows that meet it. A small cluster may get no rule, and a large one several.
        """
        return rules_for(
            self._configured(), self.names, frame, integer(1, 100)("maxRules", maxRules)
        )

    def toSql(self, dialect: str = "spark", names: bool = False) -> str:
        """One SQL expression on the raw columns that gives the cluster, or with `names` its name.

        `dialect` is "spark", "duckdb" or "postgresql". A cell for which `transform` raises ends
        the query with an error that names its column.
        """
        steps = [stage.row_step() for stage in self.stages]
        return expression(self.stages, steps, dialect, self.names if names else None)

    def drift(self, frame: Any) -> Drift:
        """Whether the rows of `frame` still look like those of the last `fit` or `refit`.

        The result prints as a few sentences. It has:

        - `drifted`: whether anything below changed beyond chance, and by a population stability
          index (PSI) of 0.1 or more; for the misfits, by 2% of the rows.
        - `psi` and `shares`: that index for the clusters, and their shares then and now.
        - `columns`: each one's `drifted`, `psi` and `p`, and `where` its shares changed most.
        - `misfits`: the share of the rows that fit no cluster, which at the fit was about 1%.
        """
        if "baseline" not in self._record:
            raise ValueError(_TOO_OLD.format("drift"))
        return drift_in(self._configured(), self._record["baseline"], self.names, frame)

    def refit(self, frame: Any) -> Self:
        """A new model of a whole table, from this one's centers and with its encoding and names.

        A note says if a fresh fit would be clearly better. The report's `summary["refit"]` has that
        as `freshIsBetter`, beside the share of the rows that were `relabelled`.
        """
        verdict = self._findings.verdict if self._findings else None
        record = self._named_record if self._findings else self._record
        return self._with(refitted(self, self._configured(), record, frame, verdict))

    def update(
        self,
        frame: Any,
        decay: float = 1.0,
        batchId: int | None = None,
        streamId: str | None = None,
    ) -> Self:
        """A new model whose centers have moved towards these new rows, as in `foreachBatch`.

        The weight of all the earlier rows is first multiplied by `decay`, from 0 to 1. An empty
        batch changes nothing. The report and `drift` still describe the last `fit` or `refit`.

        A batch that comes again under its `batchId` counts once, after `save` and `refit` too.
        Other rows under a known id are an error, so that no batch is lost. Give each stream, and
        each new checkpoint, its own `streamId`; its latest batch may then be retried with any rows.
        """
        decay = real(0, 1)("decay", decay)
        batch_id = None if batchId is None else integer(0)("batchId", batchId)
        stream = None if streamId is None else text("streamId", streamId)
        if self._findings is None:
            raise ValueError(_TOO_OLD.format("update"))
        old, model = self._configured(), self.copy()
        model._stages, model._record = with_batch(
            old, self._findings, self._record, frame, decay, batch_id, stream
        )
        if model._stages is not old:  # The rows of the fit are no longer at hand.
            model._findings, model._record = model._without_rows()
        return model

    def transform(self, dataset: Any, params: Any = None) -> Any:
        """`dataset` with each row's cluster, which is null for a row without any value.

        It takes what `fit` takes, and Spark's streams, and returns the kind that it got. For the
        result of `open_table`, that is an object with `count` and `write(path, format)`. A row is
        read as the fit read it: with its missing values, decimal mark, units and levels.
        """
        return transformed((self.copy(params) if params else self)._configured(), dataset)

    _transform = transform

    @property
    def _found(self) -> Findings:
        if self._findings is None:
            raise AttributeError(
                "a model that sparkproto 0.1 saved holds no findings; report(model, frame) makes "
                "them"
            )
        return self._findings

    @property
    def _named_record(self) -> dict[str, Any]:
        """With the suggested names too, which new findings would otherwise change."""
        return self._record | {"names": {str(number): own for number, own in self.names.items()}}

    def _to_edit(self, verb: str) -> Analysis:
        if self._findings is None or "baseline" not in self._record:
            raise ValueError(_TOO_OLD.format(verb))
        return Analysis(self._configured(), self._findings, self._named_record)

    def _with(self, analysis: Analysis) -> Self:
        model = self.copy()
        model._stages, model._findings, model._record = analysis
        return model

    def _configured(self) -> Stages:
        shared = {"handleInvalid": self.getHandleInvalid()}
        named = {name: self._value(getattr(self, name)) for name in OUTPUTS}
        preparer, model = self._stages.preparer, self._stages.model
        name = self.getNameCol()
        model = model.with_outputs([name_output(name, self.names)] if name else [])
        return Stages(
            preparer and preparer.copy().setParams(**shared), model.setParams(**shared, **named)
        )

    def _state(self) -> State:
        findings, record = self._without_rows()
        attributes = {"findings": findings and asdict(findings), "record": record}
        return State({}, attributes, stages=self.stages)

    def __getstate__(self) -> dict[str, Any]:
        findings, record = self._without_rows()
        return vars(self) | {"_findings": findings, "_record": record}

    def __copy__(self) -> Self:
        """`copy` would otherwise go through `__getstate__`, and lose the example rows."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _without_rows(self) -> tuple[Findings | None, dict[str, Any]]:
        """The findings and the record, as they may leave this process."""
        clustered = self._stages.encoding.columns
        return (
            self._findings and findings_without_rows(self._findings, clustered),
            record_without_rows(self._record, self.getMissingValues() or ()),
        )

    def _upgrade(self, version: int, state: State) -> State:
        if version < 4 and (findings := state.attributes["findings"]):
            state = state.adding({}, findings=rejudged(findings) | {"has_exact_medians": True})
        return super()._upgrade(version, state)

    def _restore(self, state: State) -> None:
        findings, self._record = state.attributes["findings"], state.attributes["record"]
        self._stages = Stages.ending(list(state.stages))[1]
        self._findings = findings and Findings(**findings)

    @classmethod
    def _read(cls, storage: Storage, path: str) -> Self:
        found = read_model(storage, path)
        if isinstance(found, cls):
            return found
        stages = stages_in(found, Path(path).parent / "summary.json")
        last = stages.model
        names = (*OUTPUTS, "handleInvalid", "outliers")
        model = cls(**{name: last.value_of(name) for name in names if last.hasParam(name)})
        model._stages, model._record = stages, record_of(stages, last)
        return model

    def _repr_html_(self) -> str | None:
        return self.report()._repr_html_() if self._findings else None

    def __repr__(self) -> str:
        return f"AutoClusteringModel: uid={self.uid}, k={self.k}"
