"""Drawing a weighted sample of a large table, in the JVM or in memory."""
