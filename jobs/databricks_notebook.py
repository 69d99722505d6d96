# Databricks notebook source
# MAGIC %md
# MAGIC # Quantile regression with sparkl1
# MAGIC Build the wheel with `make dist`, upload it to a volume, and put its path in the next cell.
# MAGIC Leave out the extra `spark`: installing pyspark breaks a Databricks session.
# MAGIC
# MAGIC This notebook is tested on Spark Connect, not on Databricks itself.

# COMMAND ----------

# MAGIC %pip install /Volumes/main/default/libraries/sparkl1-0.1.0-py3-none-any.whl
# MAGIC %restart_python

# COMMAND ----------

MODEL_PATH = "/Volumes/main/default/models/delivery.json"

# COMMAND ----------

import sparkl1

# Made-up deliveries, whose times spread out with distance. Use spark.table(...) for your own.
deliveries = (
    spark.range(500_000)
    .selectExpr("30 * rand(1) as km", "if(id % 3 = 0, 'bike', 'van') as vehicle", "rand(2) as luck")
    .selectExpr("km", "vehicle", "10 + if(vehicle = 'van', 5, 0) + km * (1 + luck) as minutes")
)

# COMMAND ----------

models = sparkl1.fit_many(
    deliveries, "minutes", ["km", "vehicle"], quantiles=[0.1, 0.5, 0.9], standard_errors=True
)
models[1].summary()

# COMMAND ----------

sparkl1.plot(models)

# COMMAND ----------

sparkl1.save_many(models, MODEL_PATH)
scored = sparkl1.predict_many(sparkl1.load_many(MODEL_PATH), deliveries, sort=True)
display(scored.limit(10))
