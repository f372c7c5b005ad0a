"""Many series at once: tables in, threads or a cluster, tables out."""
