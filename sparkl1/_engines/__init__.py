"""The only code that runs Spark jobs or threads over the data."""
