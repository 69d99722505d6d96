"""Dense algebra on the driver. Matrices hold one data row per column, as blocks do."""
