# Databricks notebook source
# MAGIC %md
# MAGIC # Quantile regression with sparkl1
# MAGIC Build the wheel with `make dist`, upload it to a volume, and name its folder below.
# MAGIC Leave out the extra `spark`: installing pyspark breaks a Databricks session.
# MAGIC
# MAGIC This notebook is tested on Spark Connect, not on Databricks itself.

# COMMAND ----------

# MAGIC %pip install --no-index --find-links /Volumes/main/default/libraries sparkl1
# MAGIC %restart_python

# COMMAND ----------

MODEL_PATH = "/Volumes/main/default/models/delivery.json"

# COMMAND ----------

import sparkl1

# Made-up deliveries, whose times spread out with distance, and grow from the third week on.
# Use spark.table(...) for your own.
deliveries = (
    spark.range(500_000)
    .selectExpr("*", "30 * rand(1) as km", "if(id % 3 = 0, 'bike', 'van') as vehicle")
    .selectExpr("*", "1 + id % 4 as week", "10 + if(vehicle = 'van', 5, 0) as fixed")
    .selectExpr(
        "week", "km", "vehicle", "fixed + if(week > 2, 2, 0) + km * (1 + rand(2)) as minutes"
    )
)

# COMMAND ----------

models = sparkl1.fit_many(
    deliveries.where("week <= 2"),
    "minutes ~ km + vehicle",
    quantiles=[0.1, 0.5, 0.9],
    standard_errors=True,
)
models[1].summary()

# COMMAND ----------

sparkl1.plot(models)

# COMMAND ----------

# The times have shifted for good, so calibrate on one later week. Then judge on the next.
candidate = sparkl1.calibrate(models, deliveries.where("week = 3"))
try:
    current = sparkl1.load_many(MODEL_PATH)
except FileNotFoundError:  # the first run
    current = models
both = {"candidate": candidate, "current": current}
evaluation = sparkl1.evaluate(both, deliveries.where("week = 4"))
sparkl1.plot_coverage(evaluation)

# COMMAND ----------

# Publish only if it is no worse. For Unity Catalog, add sparkl1.mlflow.log_model(candidate, ...).
verdict = sparkl1.challenge(candidate, current, deliveries.where("week = 4"))
print(verdict.reason)
sparkl1.save_many(candidate if verdict.accepted else current, MODEL_PATH)

# COMMAND ----------

in_use = sparkl1.load_many(MODEL_PATH)
scored = sparkl1.predict_many(in_use, deliveries, unseen="null")
display(scored.limit(10))
