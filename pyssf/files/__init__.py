"""Series from the files that people download: bytes, cells, region, layout, roles, times."""
