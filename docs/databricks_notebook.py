# Databricks notebook source
# MAGIC %md
# MAGIC # Clustering with sparkproto
# MAGIC
# MAGIC From a table with categories, missing values, outliers and weights to a report.
# MAGIC Build the wheel with `python -m build`, upload it to a volume, and put its path below.
# MAGIC It is installed with `--no-deps`, because a second PySpark would stop a serverless session.
# MAGIC This notebook has been run on local Spark, but not on Databricks itself.

# COMMAND ----------

# MAGIC %pip install "numpy>=1.23" "scipy>=1.10" "pyarrow>=11" "pandas>=1.5" "numba>=0.61"
# MAGIC %pip install "matplotlib>=3.6" "jinja2>=3" "tqdm>=4.66"
# MAGIC %pip install "openpyxl>=3.1" "chardet>=7.8" "clevercsv>=0.8"
# MAGIC %pip install --no-deps /Volumes/main/default/libraries/sparkproto-0.3.0-py3-none-any.whl

# COMMAND ----------

# MAGIC %restart_python

# COMMAND ----------

from pyspark.ml import Pipeline
from pyspark.sql import functions as F

import sparkproto as sp

dbutils.widgets.text("model_path", "/Volumes/main/default/models/customers")

# COMMAND ----------

# MAGIC %md
# MAGIC ## The table
# MAGIC Made-up customers in three segments. A tenth of the visits are unknown, one row in 500 has
# MAGIC a wild spend, and age has nothing to do with the segment. Use `spark.table(...)` for yours.

# COMMAND ----------

segment = F.col("id") % 3
wild = F.when(F.col("id") % 500 == 0, 400).otherwise(0)
customers = spark.range(0, 6000, 1, 2).select(
    "id",
    (100 + 80 * segment + 10 * F.randn(1) + wild).alias("spend"),
    F.when(F.rand(2) > 0.1, 6 + 10 * (segment % 2) + F.randn(3)).alias("visits"),
    (50 - 15 * segment + 2 * F.randn(4)).alias("basket"),
    F.round(20 + 50 * F.rand(5)).alias("age"),
    F.when(segment == 2, "online").otherwise("shop").alias("channel"),
    (1 + F.rand(6)).alias("weight"),
)
display(customers)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Cluster, and read the report
# MAGIC `AutoClustering` chooses the columns and k. Age is ranked, but not clustered on.

# COMMAND ----------

model = sp.AutoClustering(weightCol="weight", explainCols=["age"], maxK=8).fit(customers)
model.report()

# COMMAND ----------

# MAGIC %md
# MAGIC ## The same as tables
# MAGIC What became of each column, the centers in their original units, and what separates them.

# COMMAND ----------

model.columns

# COMMAND ----------

model.centers.round(1)

# COMMAND ----------

model.ranking

# COMMAND ----------

# MAGIC %md
# MAGIC ## Save the model, and use it again
# MAGIC The path must be new. The folder holds aggregates and no rows.

# COMMAND ----------

model.save(dbutils.widgets.get("model_path"))
loaded = sp.AutoClusteringModel.load(dbutils.widgets.get("model_path"))
sizes = loaded.transform(customers).groupBy("prediction").count()
display(sizes)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Build the stages yourself
# MAGIC The single stages have more parameters. `report` and the plots take such a pipeline.

# COMMAND ----------

features = ["spend", "visits", "basket"]
scaler = sp.AvailableDataScaler(featuresCols=features, weightCol="weight", method="robust")
medians = sp.KSpatialMedians(featuresCol="scaledFeatures", weightCol="weight")
pipeline = Pipeline(stages=[scaler, sp.KSelector(estimator=medians, maxK=6)]).fit(customers)
sp.report(pipeline, customers, explainCols=["age", "channel"])

# COMMAND ----------

sp.plot_scores(pipeline)

# COMMAND ----------

sp.plot_clusters(pipeline, customers)
