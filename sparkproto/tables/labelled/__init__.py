"""SPSS, Stata and SAS files, whose codes have labels. Needs the extra `spss`; imports no Spark."""
