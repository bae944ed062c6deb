"""The accuracy of the minimal learning machine on letter, against MLlib's random forest."""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

from pyspark.ml import Estimator
from pyspark.ml.classification import RandomForestClassifier
from pyspark.ml.evaluation import MulticlassClassificationEvaluator
from pyspark.ml.feature import VectorAssembler

from jobs.benchmarks.common import print_table, public_table, start_spark
from sparkproto import MLMClassifier


def main() -> None:
    table = public_table("letter")
    spark = start_spark()
    table["label"] = table["label"].factorize(sort=True)[0]
    assembler = VectorAssembler(inputCols=list(table.columns[:-1]), outputCol="features")
    train, test = (
        assembler.transform(spark.createDataFrame(part)).select("features", "label").cache()
        for part in (table[:16_000], table[16_000:])
    )
    forest = partial(RandomForestClassifier, seed=0, maxMemoryInMB=1024)
    estimators: dict[str, Estimator[Any]] = {
        "MLMClassifier, defaults (500 references)": MLMClassifier(),
        "MLMClassifier, 2,000 references": MLMClassifier(numReferences=2000),
        "MLMClassifier, 4,000 references": MLMClassifier(numReferences=4000),
        "random forest, defaults (20 trees of depth 5)": forest(),
        "random forest, 50 trees of depth 20": forest(numTrees=50, maxDepth=20),
    }
    evaluator = MulticlassClassificationEvaluator(metricName="accuracy")
    rows = []
    for name, estimator in estimators.items():
        rows.append([name, f"{evaluator.evaluate(estimator.fit(train).transform(test)):.1%}"])
        print(*rows[-1], file=sys.stderr)
    print_table("Letter: 16,000 rows train, 4,000 test", ["model", "accuracy"], rows)


if __name__ == "__main__":
    main()
